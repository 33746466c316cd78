"""Rotations, judged by what PostgreSQL and Keycloak accept."""

import shutil
import subprocess
import sys
from pathlib import Path

import asyncpg
import httpx
import pytest
from playwright.sync_api import expect

from app.database.connect import connect
from app.local import keycloak_dist, ports
from app.local.folder import locked
from app.local.keycloak import Keycloak
from app.local.postgres import Postgres
from app.local.supervisor import Supervisor
from tests.support.background import do, sql
from tests.support.backups import BOTH, back_up, events_of, restore
from tests.support.faults import Fails
from tests.support.products import Product
from tests.support.programs import running
from tests.support.sign_in import owner_signs_in
from tests.support.stack import clean_env, tenantry
from tests.support.waiting import until
from tests.support.world import OWNERS, World

SERVICE = Path(__file__).parents[2] / "examples" / "tenant_service.py"
AUDIENCE = {"name": "audience", "protocol": "openid-connect", "protocolMapper": "oidc-audience-mapper"}
AUDIENCE |= {"config": {"included.custom.audience": "api", "access.token.claim": "true"}}
REALM = {"clients": [{"clientId": "api", "serviceAccountsEnabled": True, "protocolMappers": [AUDIENCE]}]}


@pytest.fixture
def product(tmp_path):
    blueprint = '[realm]\ntemplate = "realm.json"\n[database]\ncore = { sql = "a.sql" }'
    made = Product(tmp_path / "product", blueprint).write("a.sql", "CREATE TABLE notes ();").write("realm.json", REALM)
    return made.replace("blueprint.toml", "shared_owners = false", "shared_owners = true")


def token_for(connection):
    form = {
        "grant_type": "client_credentials",
        "client_id": "api",
        "client_secret": connection["client_secrets"]["api"],
    }
    return httpx.post(f"{connection['issuer']}/protocol/openid-connect/token", data=form).json().get("access_token")


def what_works(connection):
    try:
        sql(connection["database_url"], "SELECT")
    except asyncpg.InvalidPasswordError:
        return {"clients"} if token_for(connection) else set()
    return {"database", "clients"} if token_for(connection) else {"database"}


def test_a_leak_is_closed_in_the_browser_under_a_live_application(deploy, product, world, page):
    lab = deploy(product)
    tenant, port = lab.api.provision(), ports.pick()
    leaked, name = lab.api.connection(tenant), tenant["subdomain"]
    thief, broker = do(connect(leaked["database_url"])), world.get(OWNERS, "clients", clientId=f"{name}-broker")[0]
    token = lab.client("service").headers["authorization"].removeprefix("Bearer ")
    env = clean_env() | {"TENANTRY_URL": lab.url, "TENANTRY_TOKEN": token, "AUDIENCE": "api"}

    def served():
        headers = {"authorization": f"Bearer {token_for(lab.api.connection(tenant))}"}
        return httpx.get(f"http://127.0.0.1:{port}/tables", headers=headers, timeout=60).json()["tables"]

    with running([sys.executable, SERVICE, str(port)], port, env=env):
        assert served() == ["notes"]
        page.context.add_cookies([lab.session_cookie("admin")])
        page.goto(f"{lab.url}/tenants/{name}")
        page.get_by_role("link", name="Rotate secrets").click()
        page.get_by_role("button", name="Preview").click()
        expect(page.locator("#preview")).to_contain_text("stop working at once: api")
        page.get_by_role("button", name="Rotate", exact=True).click()
        expect(page.locator("#history li", has_text="Rotate secrets")).to_contain_text("Completed")
        assert served() == ["notes"]

    until(thief.is_closed)
    assert (what_works(leaked), what_works(lab.api.connection(tenant))) == (set(), {"database", "clients"})
    assert world.get(OWNERS, f"clients/{broker['id']}")["secret"] != broker["secret"]
    assert (events_of(lab, tenant)[-1]["type"], lab.api.drift(tenant)) == ("tenant.rotated", [])


def test_no_repair_resumption_or_restore_brings_an_old_secret_back(deploy, product, world, tmp_path):
    api = deploy(product, backup_url=tmp_path.as_uri()).api
    tenant = api.provision()
    leaked, backup = api.connection(tenant), back_up(api, tenant)

    def assert_closed():
        assert (what_works(leaked), what_works(api.connection(tenant))) == (set(), {"database", "clients"})
        assert api.drift(tenant) == []

    api.does("suspend", tenant)
    api.does("rotate", tenant)
    assert world.sql("SELECT FROM pg_roles WHERE rolname = $1 AND rolcanlogin", tenant["database"]) == []
    api.does("resume", tenant)
    assert_closed()

    world.sql(f"ALTER ROLE {tenant['database']} PASSWORD 'by hand'")
    api.repair(tenant)
    restore(api, tenant, backup, parts=BOTH)
    assert_closed()

    api.delete(tenant)
    restore(api, tenant, backup)
    assert_closed()


def test_owners_sign_in_after_a_rotation_and_after_the_restore_of_an_earlier_realm(make_lab, world, tmp_path):
    api = make_lab(backup_url=tmp_path.as_uri()).start_worker().api
    tenant = api.provision()
    backup = back_up(api, tenant)

    api.does("rotate", tenant, secrets=["clients"])
    assert owner_signs_in(world, tenant)
    restore(api, tenant, backup, parts=["realm"])
    assert owner_signs_in(world, tenant)


def test_an_overlap_keeps_connections_and_an_abandoned_rotation_never_goes_back(deploy, product):
    lab = deploy(product)
    api, tenant = lab.api, lab.api.provision()
    first = api.connection(tenant)
    held = do(connect(first["database_url"]))

    assert "no client policy" in api.start(tenant, "rotate", 409, overlap=True)["detail"]
    for wrong in ({"secrets": []}, {"secrets": ["password"]}, {"secret": ["database"]}):
        api.start(tenant, "rotate", 422, **wrong)
    api.does("rotate", tenant, secrets=["database"], overlap=True)
    assert (do(held.fetchval("SELECT 1")), what_works(first)) == (1, {"clients"})

    second = api.connection(tenant)
    lab.inject("rotate-secrets/RotateDatabasePassword", Fails())
    run = api.reaches(api.start(tenant, "rotate"), "failed")
    api.act(run, "compensate", 409)
    api.act(run, "abandon")
    api.repair(tenant)
    assert (what_works(second), what_works(api.connection(tenant))) == ({"clients"}, {"database", "clients"})


@pytest.fixture
def rotating_keycloak(stack, tmp_path):
    """Before 26.8, the rotation of client secrets is a preview feature, which takes a build of its own."""
    with locked(stack.folder.with_name("previews")) as folder:
        supervisor, postgres = Supervisor(folder), Postgres(folder)
        script = shutil.copytree(do(keycloak_dist.installed(supervisor)).parents[1], tmp_path / "kc") / "bin/kc.sh"
        build = [script, "build", "--db=postgres", "--features=client-secret-rotation"]
        subprocess.run(build, env=clean_env() | keycloak_dist.JAVA, check=True)
        try:
            do(postgres.start(supervisor))
            keycloak = Keycloak(folder, postgres)
            yield keycloak, do(keycloak.start(supervisor, script))
        finally:
            do(supervisor.stop_all())


@pytest.mark.only("keycloak-previews")
def test_with_a_rotation_policy_both_secrets_work_until_a_rotation_at_once(deploy, product, rotating_keycloak, stack):
    keycloak, settings = rotating_keycloak
    lab = deploy(product, **settings)
    env = lab.env | {"KEYCLOAK_ADMIN_PASSWORD": keycloak.admin["password"]}
    assert tenantry("setup-keycloak", "--admin", "admin", env=env).stderr == ""
    world = World(stack.about | {"keycloak_url": keycloak.url, "keycloak_admin": keycloak.admin})
    tenant = lab.api.provision()
    periods = {"expiration-period": 315_360_000, "rotated-expiration-period": 86_400, "remaining-rotation-period": 0}
    profile = {"name": "rotation", "executors": [{"executor": "secret-rotation", "configuration": periods}]}
    policy = {"name": "rotation", "enabled": True, "profiles": ["rotation"]}
    policy["conditions"] = [{"condition": "any-client", "configuration": {}}]
    world.send("PUT", tenant["subdomain"], "client-policies/profiles", {"profiles": [profile]})
    world.send("PUT", tenant["subdomain"], "client-policies/policies", {"policies": [policy]})
    first = lab.api.connection(tenant)

    lab.inject("rotate-secrets/RotateClientSecrets", Fails(times=1))
    run = lab.api.reaches(lab.api.start(tenant, "rotate", secrets=["clients"], overlap=True), "failed")
    lab.api.reaches(lab.api.act(run, "retry"), "completed")
    second = lab.api.connection(tenant)
    assert first["client_secrets"] != second["client_secrets"] and token_for(first) and token_for(second)

    lab.api.does("rotate", tenant, secrets=["clients"])
    assert [bool(token_for(each)) for each in (first, second, lab.api.connection(tenant))] == [False, False, True]
