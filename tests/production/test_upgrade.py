"""What the released commit has stored opens whole in this one, and every run goes on."""

import ast
import inspect
import json
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

import pytest

from app.moved import MOVED
from app.wiring import BUILT_IN
from tests.support import signatures
from tests.support.client import an_address, unique
from tests.support.lab import with_database
from tests.support.payments import pay
from tests.support.receiver import receiver
from tests.support.released import Released, unpack
from tests.support.sign_in import PASSWORD, owner_signs_in, sign_in
from tests.support.stack import tenantry
from tests.support.waiting import until
from tests.support.world import OWNERS

STEP_LISTS = """
import json
from app.wiring import BUILT_IN
print(json.dumps([[saga.name, saga.version, saga.stages] for saga in BUILT_IN]))
"""


@pytest.fixture(scope="module")
def released_tree(tmp_path_factory):
    return unpack(tmp_path_factory.mktemp("released"))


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


def test_no_released_list_of_steps_or_migration_has_changed(released_tree, request):
    ours = {(saga.name, saga.version): saga.stages for saga in BUILT_IN}

    for name, version, stages in json.loads(Released(released_tree, {}).python("-c", STEP_LISTS)):
        assert ours[name, version] == stages
    for path in (released_tree / "migrations").glob("*/0*.py"):
        assert (request.config.rootpath / path.relative_to(released_tree)).read_bytes() == path.read_bytes()


def test_every_released_name_can_be_imported(released_tree):
    missing = []
    for path in (path for folder in ("app", "jobs") for path in (released_tree / folder).rglob("*.py")):
        name = ".".join(path.relative_to(released_tree).with_suffix("").parts).removesuffix(".__init__")
        if name != "app.__main__":
            module = import_module(name)
            missing += [f"{name}.{each}" for each in public_names(path) if not hasattr(module, each)]

    assert missing == []
    assert all(import_module(old) is import_module(new[0]) for old, new in MOVED.items())


def public_names(path):
    for node in ast.parse(path.read_text()).body:
        targets = getattr(node, "targets", [getattr(node, "target", None)])
        names = [each.id for target in targets if target for each in ast.walk(target) if isinstance(each, ast.Name)]
        yield from (name for name in [getattr(node, "name", "_"), *names] if name[0] != "_" and name != "log")


def test_every_released_call_still_fits(released_tree):
    released = json.loads(Released(released_tree, {}).python("-c", Path(signatures.__file__).read_text()))
    unfit = []
    for path, parameters in released.items():
        in_order = [name for name, kind, _ in parameters if kind != "KEYWORD_ONLY"]
        by_name = {name: None for name, kind, _ in parameters if kind != "POSITIONAL_ONLY"}
        try:
            now = inspect.signature(resolve_name(path))
            assert list(now.parameters)[: len(in_order)] == in_order
            assert by_name.keys() <= now.parameters.keys()
            needed = {name for name, kind, is_required in parameters if is_required}
            now.bind(*needed - by_name.keys(), **{name: None for name in by_name if name in needed})
        except (AttributeError, AssertionError, TypeError):
            unfit.append(path)

    assert len(released) > 900
    # As the upgrade notes say: these rewrote the rows of an owner's successor.
    assert unfit == [f"app.tenants.repair:ErpKnowsAccount.{name}" for name in ("wanted", "find", "create")]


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
