"""What a released commit has stored opens whole in this one, and every run goes on."""

from types import SimpleNamespace
from unittest.mock import ANY

import asyncpg
import pytest

from examples.legacy_database import build
from tests.support.adopting import Existing
from tests.support.background import do, sql
from tests.support.client import an_address, unique
from tests.support.lab import with_database
from tests.support.payments import pay
from tests.support.products import Product
from tests.support.receiver import receiver
from tests.support.released import FIRST, SECOND, Released
from tests.support.sign_in import PASSWORD, owner_signs_in, sign_in
from tests.support.stack import Stack, tenantry
from tests.support.waiting import until
from tests.support.world import OWNERS
from tests.tenants.migration.test_migration import DECISIONS


@pytest.fixture
def released(released_tree, lab_env, world):
    """On an empty database, which the test's labs then open."""
    name = unique("lab").replace("-", "_")
    world.sql(f"CREATE DATABASE {name} OWNER lab")
    lab_env["TENANTRY_DATABASE_URL"] = with_database(lab_env["TENANTRY_DATABASE_URL"], name)
    old = Released(released_tree, dict(lab_env))
    old.python("-m", "app", "migrate")
    yield old
    old.kill()


def upgrade(released):
    released.kill()
    migrated = tenantry("migrate", env=released.env)
    assert migrated.returncode == 0, migrated.stderr


def test_every_run_goes_on(released, make_lab, blueprint_with, world):
    with receiver() as dns:
        call = f'{{ method = "PUT", url = "{dns.url}/${{input.subdomain}}" }}'
        step = f'[[steps]]\nafter = "CreateRealm"\nstepName = "Dns"\nkind = "http"\ndo = {call}\n'
        blueprint = blueprint_with(("# [[steps]]", f"{step}undo = {call.replace('PUT', 'DELETE')}"))
        released.env["TENANTRY_BLUEPRINT"] = str(blueprint)
        worker = released.spawn("-m", "app", "worker")
        old, asker = released.serve("tnt_admin", "tnt_asker")
        in_the_way = unique()
        world.sql(f"CREATE DATABASE erp_{in_the_way.replace('-', '_')}")
        finished, leaving, failed = old.order(), old.order(), old.order(subdomain=in_the_way)
        waiting, paused = old.order(payment="online"), old.order(payment="online")
        definition = {"orchestrationName": "ship", "steps": [{"stepName": "packed", "kind": "signal"}]}
        old.post("/api/orchestrations", json=definition).raise_for_status()
        flow = old.post("/api/orchestrations/execute", json={"orchestrationName": "ship"}).json()["flowId"]
        for run, status in ((finished, "completed"), (leaving, "completed"), (failed, "failed"), (waiting, "waiting")):
            old.reaches(run, status)
        old.act(old.reaches(paused, "waiting"), "pause")
        offboarding = old.reaches(old.start(leaving, "offboard"), "waiting")
        guest = an_address()
        granted = old.request_becomes(old.answer(asker.ask_for(finished, guest, guest=True), "approve"), "GRANTED")
        undecided = asker.ask_for(finished, finished["owner_email"])
        worker.terminate()
        worker.wait()
        world.send("PUT", finished["subdomain"], body={"failureFactor": 99})
        repair, cut_off = old.start(finished, "repair"), old.order()
        old.act(repair, "pause")
        released.spawn("-m", "tests.support.faulty_worker", "kill", "CreateKeycloakUser").wait(120)

        upgrade(released)
        lab = make_lab(blueprint=blueprint)
        lab.end_leases()
        api = lab.start_worker().api

        world.sql(f"DROP DATABASE {failed['database']}")
        api.act(failed, "retry")
        assert pay(lab, waiting).json() == {"result": "accepted"}
        api.act(paused, "compensate")
        api.act(flow, "signals/packed")
        api.act(repair, "resume")
        world.send("PUT", leaving["subdomain"], body={"attributes": {"another.tool": "1"}})
        api.act(offboarding, "signals/delete-now")
        for run in (failed, waiting, cut_off, flow, repair, offboarding):
            api.reaches(run, "completed")
        api.reaches(paused, "compensated")
        assert api.preview()["checking"] == 0  # although the first release's runs name no version of the blueprint
        asker.base_url = lab.url
        asker.answer(undecided, "approve", 409)
        api.request_becomes(api.answer(undecided, "approve"), "PROVISIONED")
        api.request_becomes(api.answer(granted, "revoke"), "CANCELLED")

        assert world.user(finished["subdomain"], guest) is None
        assert (world.has_realm(leaving["subdomain"]), world.has_database(leaving["database"])) == (False, False)
        for tenant in (finished, failed, waiting, cut_off):
            assert api.drift(tenant) == []
            assert owner_signs_in(world, tenant)["tenant_id"] == tenant["tenant_id"]
        new = api.provision()
        keys = "SELECT key FROM inventory WHERE tenant_id = $1 AND key <> 'database/owner' ORDER BY key"
        for tenant in (failed, cut_off):
            assert [row["key"].replace(tenant["subdomain"], "") for row in lab.sql(keys, tenant["tenant_id"])] == [
                row["key"].replace(new["subdomain"], "") for row in lab.sql(keys, new["tenant_id"])
            ]
        api.delete(finished)

    deleted = [path for method, path, *_ in dns.calls if method == "DELETE"]
    assert deleted == [f"/{leaving['subdomain']}", f"/{finished['subdomain']}"]


@pytest.mark.parametrize("release", [SECOND])
def test_suspended_changed_and_adopted_tenants_in_two_cells_and_a_paused_roll_out(
    released, make_lab, cells_file, proxy, world, tmp_path
):
    atlas, far = Product(tmp_path / "atlas"), proxy(released.env["TENANTRY_DATABASE_URL"])
    atlas.replace("blueprint.toml", '[database]\nprefix = "atlas_"', "[erp]")  # as that release had it
    settings = {"blueprint": atlas.path, "cells": cells_file(far={"erp_database_url": far.url})}
    released.env |= {f"TENANTRY_{name.upper()}": str(value) for name, value in settings.items()}
    released.spawn("-m", "app", "worker")
    [old], successor = released.serve("tnt_admin"), an_address()
    changed, suspended = (old.order(industry="food", cell=cell) for cell in ("far", "main"))
    existing = Existing(world).grant(SimpleNamespace(api=old))
    old.reaches(old.post("/api/tenants/adopt", json=existing.wish | {"industry": "food"}).json(), "completed")
    adopted = old.tenant(existing.wish)
    old.repair(adopted)
    for tenant in (changed, suspended):
        old.reaches(tenant, "completed")
    old.does("change", changed, company_name_en="Another", owner_email=successor, owner_name="Sami")
    old.does("suspend", suspended)
    tenants = [changed, adopted, suspended]
    connections = [old.connection(tenant) for tenant in tenants]
    released.kill()

    # The canary's migration has been applied, and its step not committed, when the upgrade comes.
    with atlas.realm() as realm:
        realm["roles"]["realm"].append({"name": "auditor"})
    atlas.write("migrations/V2__depot.sql", "INSERT INTO depots (name) VALUES (gen_random_uuid())")
    [old] = released.serve("tnt_admin")
    worker = released.spawn("-m", "tests.support.faulty_worker", "kill", "repair-tenant/DatabaseMigration")
    preview = old.get("/api/roll-outs/preview?wait=50").json()["preview"]
    roll_out = old.post("/api/roll-outs", json={"preview": preview, "canaries": [changed["subdomain"]]}).json()["id"]
    worker.wait(120)
    old.post(f"/api/roll-outs/{roll_out}/pause").raise_for_status()

    upgrade(released)
    lab = make_lab(**settings)
    lab.end_leases()
    api = lab.start_worker().api

    assert api.get(f"/api/roll-outs/{roll_out}").json()["status"] == "paused"
    for tenant, before in zip(tenants, connections, strict=True):
        assert api.connection(tenant).items() >= before.items()
    api.post(f"/api/roll-outs/{roll_out}/resume").raise_for_status()
    ended = api.get(f"/api/roll-outs/{roll_out}?wait=50").json()
    assert (ended["status"], ended["results"]) == ("completed", {"completed": 3})
    assert (api.drift(suspended), world.get(suspended["subdomain"])["enabled"]) == ([], False)
    with pytest.raises(asyncpg.PostgresError):
        sql(connections[2]["database_url"], "SELECT")
    api.does("resume", suspended)
    for tenant, connection in zip(tenants, connections, strict=True):
        assert sql(connection["database_url"], "SELECT count(*) FROM depots") == [{"count": 2}]
        assert world.get(tenant["subdomain"], "roles/auditor")
        assert api.drift(tenant) == []
    name = changed["subdomain"]
    assert (api.tenant(changed)["cell"], api.tenant(changed)["company_name_en"]) == ("far", "Another")
    assert "admin" in world.roles_of(name, world.user(name, successor)["id"])
    assert "admin" not in world.roles_of(name, world.user(name, changed["owner_email"])["id"])
    api.delete(adopted)
    assert not (world.has_realm(existing.name) or world.has_database(existing.database))


@pytest.mark.parametrize("release", [SECOND])
def test_each_tenant_gets_its_spec_and_unfinished_operations_go_on(released, make_lab, world):
    worker = released.spawn("-m", "app", "worker")
    [old], legacy = released.serve("tnt_admin"), unique("old").replace("-", "_")
    do(build(released.env["TENANTRY_DATABASE_URL"], legacy, 6))
    migrated = {"subdomain": unique(), "database": legacy, "decisions": DECISIONS}
    old.reaches(old.post("/api/tenants/migrate", json=migrated).json(), "completed")
    resuming, changing, leaving, deleted = (old.order() for _ in range(4))
    for tenant in (resuming, changing, leaving, deleted):
        old.reaches(tenant, "completed")
    old.does("change", resuming, owner_name="Sami", owner_email=an_address())
    old.delete(deleted)
    undone = old.order(payment="online")
    old.reaches(old.act(old.reaches(undone, "waiting"), "compensate"), "compensated")
    for tenant in (resuming, leaving):
        old.does("suspend", tenant)
    offboarding = old.reaches(old.start(leaving, "offboard"), "waiting")
    worker.terminate()
    worker.wait()
    world.change(resuming["subdomain"], "", failureFactor=99)
    resumption = old.start(resuming, "resume")
    released.spawn("-m", "tests.support.faulty_worker", "kill", "resume-tenant/ConfigureLoginSettings").wait(120)
    world.change(resuming["subdomain"], "", failureFactor=98)
    successor = an_address()
    change = old.start(changing, "change", company_name_en="Beta", owner_name="Next", owner_email=successor)
    tenants = (migrated, resuming, changing, leaving, deleted, undone)
    before = [old.tenant(each) for each in tenants]

    upgrade(released)
    lab = make_lab()
    api = lab.api

    added = {"is_sandbox": False, "trial_ends_at": None, "status_url": ANY}
    assert [api.tenant(each) for each in tenants] == [each | added for each in before]
    assert [each["stage"] for each in before] == ["active", "suspended", "active", "offboarding", "deleted", "undone"]
    assert lab.sql("SELECT FROM runs WHERE tenant_id IS NULL") == []
    lab.end_leases()
    lab.start_worker()
    for run in (resumption, change):
        api.reaches(run, "completed")
    api.reaches(api.act(offboarding, "compensate"), "compensated")
    assert (api.tenant(leaving)["stage"], world.get(leaving["subdomain"])["enabled"]) == ("suspended", False)
    assert world.get(resuming["subdomain"])["failureFactor"] == 10
    assert world.group(changing["subdomain"], "Beta/Main branch")
    admins = "SELECT email FROM users WHERE is_admin"
    assert world.sql(admins, database=changing["database"]) == [{"email": successor}]
    for tenant in (migrated, resuming, changing, leaving):
        assert api.drift(tenant) == []

    # The same history in this release gives the same kind of spec.
    new = api.does("change", api.provision(), owner_name="Sami", owner_email=an_address())
    specs = """
    SELECT stage, origin, database_source, existing_database, parts, provision_version,
           ARRAY(SELECT jsonb_object_keys(facts) ORDER BY 1) AS facts FROM tenants WHERE subdomain = $1
    """
    assert lab.sql(specs, resuming["subdomain"]) == lab.sql(specs, new["subdomain"])
    api.delete(migrated)
    assert world.has_database(legacy)


@pytest.mark.parametrize("release", [SECOND])
def test_no_migration_that_was_misread_runs_again_or_stops_its_tenant(released, make_lab, world, tmp_path):
    product = Product(tmp_path, '[erp]\ncore = { sql = "node" }\nzatca = { sql = "go" }\nimports = { sql = "diesel" }')
    says = "INSERT INTO log VALUES ('{}');\n".format
    files = {
        "node/1_a.sql": f"-- Up Migration\nCREATE TABLE log (said text);\n-- Down Migration\n{says('down')}",
        "go/1_a.up.sql": f"SET client_encoding = 'LATIN1';\n{says('go')}",
        "go/dev_data/2_demo.sql": says("demo"),
        "diesel/20170102030405_a/up.sql": says("first"),
        "diesel/2017-09-01-000000_b/up.sql": says("second"),
    }
    for name, text in files.items():
        product.write(name, text)
    released.env["TENANTRY_BLUEPRINT"] = str(product.path)
    released.spawn("-m", "app", "worker")
    tenant = released.serve("tnt_admin")[0].provision()

    upgrade(released)
    assert make_lab(blueprint=product.path).api.drift(tenant) == []
    product.write("node/2_b.sql", says("node")).write("diesel/2017-09-01-000000_c/up.sql", says("third"))
    assert make_lab(blueprint=product.path).start_worker().api.pipeline()[1] == "completed"

    said = [row["said"] for row in world.sql("SELECT said FROM log", database=tenant["database"])]
    assert said == ["down", "go", "demo", "second", "first", "node", "third"]


def test_the_data_folder_of_up_opens(released_tree, stack, world, request):
    shared = ("SMTP_URL", "KEYCLOAK_URL", "KEYCLOAK_CLIENT_SECRET", "SECRET_KEY", "CONSOLE_URL")
    env = {f"TENANTRY_{name}": stack.env[f"TENANTRY_{name}"] for name in shared}
    own = Stack(stack.folder.with_name(unique("released")), env | {"PYTHONPATH": str(released_tree)})
    request.addfinalizer(own.stop)
    waiting = own.start().client.order(payment="online")
    own.client.reaches(waiting, "waiting")
    own.stop()

    own.extra_env = env
    own.start().client.act(waiting, "signals/payment")

    own.client.reaches(waiting, "completed")
    assert owner_signs_in(world, waiting)["tenant_id"] == waiting["tenant_id"]
    own.client.delete(waiting)


@pytest.mark.parametrize("release", [FIRST])
def test_what_the_release_got_wrong_is_found(released, make_lab, blueprint_with, world):
    released.spawn("-m", "app", "worker")
    [old], buyer = released.serve("tnt_admin"), an_address()
    theirs = old.provision(company_name_en="Audit")
    owner_signs_in(world, theirs)
    world.change_address(OWNERS, theirs["owner_email"], buyer, verified=False)
    bought = old.provision(owner_email=buyer)
    world.change_address(OWNERS, buyer, theirs["owner_email"], verified=True)
    assert sign_in(world, bought, theirs["owner_email"], password=PASSWORD)["tenant_id"] == bought["tenant_id"]
    world.add(theirs["subdomain"], "groups", {"name": "field"})

    upgrade(released)
    lab = make_lab()
    [doubt] = lab.api.drift(bought)
    assert f"nothing shows that its holder reads mail at {buyer}" in doubt["sentence"]
    assert bought["subdomain"] in tenantry("doctor", env=lab.env).stdout
    changed = make_lab(blueprint=blueprint_with(('sales = ["sales"]', 'sales = ["sales"]\nAudit = []\nfield = []')))
    clashes = [each["what"] for each in changed.api.drift(theirs) if each["kind"] == "clash"]
    assert clashes == [f"Group /{name} in realm {theirs['subdomain']}" for name in ("Audit", "field")]

    lab.start_worker().api.repair(bought, restore_access=True)

    assert "Access denied" in sign_in(world, bought, theirs["owner_email"])
    assert until(lambda: world.mail_to(buyer))[-1]["subject"] == "Update Your Account"
    assert (owner_signs_in(world, bought)["tenant_id"], lab.api.drift(bought)) == (bought["tenant_id"], [])
