import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from decimal import Decimal

import asyncpg
import pytest

from app.saga.definition import Skip
from tests.support import faults
from tests.support.background import sql
from tests.support.client import an_order, unique
from tests.support.lab import with_database
from tests.support.sign_in import owner_signs_in, sign_in
from tests.support.stack import tenantry
from tests.support.waiting import until
from tests.support.world import OWNERS, canonical, text_of


def test_both_sagas_run_every_step_once(stack, acme):
    run, erp = stack.client.run(acme), stack.client.run(acme["erp_run_id"])

    assert (len(run["steps"]), len(erp["steps"])) == (28, 8)
    assert [step["name"] for step in run["steps"] if step["status"] != "succeeded"] == ["SendInvoiceEmail"]
    assert {len(step["attempts"]) for step in run["steps"] + erp["steps"]} == {1}
    assert (acme["progress"], erp["status"]) == (100, "completed")


def test_the_realm_holds_what_the_blueprint_says(world, acme):
    name = acme["subdomain"]
    realm = world.realm(name)
    clients = {client["clientId"]: client for client in realm["clients"]}
    web, mobile = clients[f"{name}-angular-client"], clients[f"{name}-mobile-client"]
    flow = world.get(name, f"authentication/flows/{mobile['authenticationFlowBindingOverrides']['browser']}")

    assert realm["attributes"]["tenantry.owner"] == acme["tenant_id"]
    assert (realm["eventsEnabled"], realm["adminEventsEnabled"], realm["eventsExpiration"]) == (True, True, 90 * 86400)
    assert (realm["bruteForceProtected"], sorted(realm["supportedLocales"])) == (True, ["ar", "en"])
    assert realm["browserSecurityHeaders"]["strictTransportSecurity"].startswith("max-age=63072000")
    assert (web["publicClient"], web["directAccessGrantsEnabled"]) == (True, False)
    assert (
        web["attributes"]["pkce.code.challenge.method"] == mobile["attributes"]["pkce.code.challenge.method"] == "S256"
    )
    assert web["redirectUris"] == [f"{acme['app_url']}/callback"]
    assert {"tenant", "profile", "roles"} <= set(web["defaultClientScopes"])
    assert [
        each["providerId"]
        for each in world.get(name, f"authentication/flows/{flow['alias']}/executions")
        if "providerId" in each
    ] == [
        "auth-cookie",
        "identity-provider-redirector",
        "auth-username-password-form",
    ]


def test_the_erp_uses_the_ids_that_keycloak_has(world, acme):
    name, database = acme["subdomain"], acme["database"]
    [company] = world.get(name, "groups", search="Acme", briefRepresentation=False)
    [branch] = world.get(name, f"groups/{company['id']}/children", briefRepresentation=False)
    owner = world.user(name, acme["owner_email"])

    [user] = world.sql("SELECT id::text, company_id::text, branch_id::text FROM users", database=database)
    assert user == {
        "id": owner["id"],
        "company_id": company["attributes"]["company_id"][0],
        "branch_id": branch["attributes"]["branch_id"][0],
    }
    for table in ("accounts", "currencies", "vat_rates", "fiscal_years", "units", "warehouses"):
        authors = world.sql(f"SELECT DISTINCT created_by, updated_by FROM {table}", database=database)
        assert authors == [{"created_by": owner["id"], "updated_by": owner["id"]}]
    assert world.sql("SELECT count(*) FROM zatca_counters, import_rows", database=database) == [{"count": 0}]


def test_the_invoice_adds_vat_to_each_line(stack, acme):
    lines = sql(
        stack.env["TENANTRY_DATABASE_URL"], "SELECT net, vat FROM invoice_lines WHERE invoice = $1", acme["invoice"]
    )

    assert sorted((line["net"], line["vat"]) for line in lines) == [(500, 75), (1200, 180)]
    assert Decimal(acme["amount"]) == 1955


def test_a_tenants_realm_really_sends_mail(lab, world):
    tenant = lab.api.provision()
    owner = world.user(tenant["subdomain"], tenant["owner_email"])

    world.send("PUT", tenant["subdomain"], f"users/{owner['id']}/execute-actions-email", ["UPDATE_PROFILE"])

    assert f"/realms/{tenant['subdomain']}/" in text_of(world.mail_to(tenant["owner_email"])[-1])


def test_only_a_mobile_token_carries_the_device(lab, world):
    tenant = lab.api.provision()
    owner = world.user(tenant["subdomain"], tenant["owner_email"])
    world.send("PUT", tenant["subdomain"], f"users/{owner['id']}", owner | {"attributes": {"device_id": ["phone-7"]}})
    [declared] = [a for a in world.get(tenant["subdomain"], "users/profile")["attributes"] if a["name"] == "device_id"]

    mobile = owner_signs_in(world, tenant, kind="mobile")

    assert (mobile["device_id"], mobile["tenant_id"]) == ("phone-7", tenant["tenant_id"])
    assert "device_id" not in owner_signs_in(world, tenant)
    assert declared["permissions"]["edit"] == ["admin"]


def test_one_tenants_owner_and_role_cannot_enter_another(stack, world, acme, request):
    other = stack.client.provision()
    request.addfinalizer(lambda: stack.client.delete(other))
    assert owner_signs_in(world, other)["tenant_id"] == other["tenant_id"]

    assert "Access denied" in sign_in(world, acme, other["owner_email"])
    assert world.user(acme["subdomain"], other["owner_email"]) is None

    own = tenantry("erp-url", other["subdomain"], env=stack.env).stdout.strip()
    assert sql(own, "SELECT count(*) FROM companies") == [{"count": 1}]
    for database in (acme["database"], "tenantry", "keycloak", "postgres"):
        with pytest.raises(asyncpg.InsufficientPrivilegeError):
            sql(with_database(own, database), "SELECT 1")


def test_a_sign_in_does_not_change_how_a_tenant_compares(lab, world, acme):
    tenant = lab.api.provision(package="basic")
    before = world.shape_of(tenant)

    owner_signs_in(world, tenant)

    assert before == world.shape_of(tenant) == world.shape_of(acme)


def test_every_step_run_twice_makes_the_same_tenant(lab, world, acme):
    def twice(step):
        def wants(state):
            first, again = step.wants(state), step.wants(type(state)(state.run, state.engine))
            return first if isinstance(first, Skip) else [*first, *again]

        return replace(step, wants=wants)

    lab.engine.register([faults.changed(saga, twice) for saga in list(lab.engine.sagas.values())])

    tenant = lab.api.provision(package="basic")

    assert world.shape_of(tenant) == world.shape_of(acme)
    assert len(world.mail_to(tenant["owner_email"])) == 2
    assert lab.sql("SELECT count(*) FROM invoice_lines") == [{"count": 2}]


def test_ten_at_once_each_get_their_own_realm(lab, world):
    shared = f"{unique()}@example.com"
    orders = [{"company_name_en": f"Company {n}"} | ({"owner_email": shared} if n < 2 else {}) for n in range(10)]

    with ThreadPoolExecutor(10) as pool:
        tenants = list(pool.map(lambda order: lab.api.provision(**order), orders))

    for tenant in tenants:
        name = tenant["subdomain"]
        ours = [client["clientId"] for client in world.get(name, "clients") if client["clientId"].endswith("-client")]
        groups = {group["name"] for group in world.get(name, "groups")}
        assert sorted(ours) == [f"{name}-angular-client", f"{name}-mobile-client"]
        assert groups == {"admin", "accountants", "sales", tenant["company_name_en"]}
        assert [user["email"] for user in world.get(name, "users")] == [tenant["owner_email"]]
        assert world.sql("SELECT name_en FROM companies", database=tenant["database"]) == [
            {"name_en": tenant["company_name_en"]}
        ]
    assert world.groups_of(OWNERS, world.user(OWNERS, shared)) == sorted(f"/{t['subdomain']}" for t in tenants[:2])
    assert [owner_signs_in(world, t)["tenant_id"] for t in tenants[:2]] == [t["tenant_id"] for t in tenants[:2]]
    assert len(world.mail_to(shared)) == 3  # two welcomes and one password link
    assert sorted(int(tenant["invoice"][-6:]) for tenant in tenants) == list(range(1, 11))


def test_a_company_and_its_branch_do_not_take_the_path_of_a_group_with_a_slash(
    make_lab, blueprint_with, tmp_path, world
):
    realm = {"groups": [{"name": "All/Hands"}], "defaultGroups": ["/All/Hands"]}
    (tmp_path / "realm.json").write_text(json.dumps(realm))
    lab = make_lab(blueprint=blueprint_with(("[realm]", '[realm]\ntemplate = "realm.json"'))).start_worker()

    tenant = lab.api.provision(company_name_en="All", branch_name_en="Hands")

    assert world.group(tenant["subdomain"], "All (company)")
    assert lab.api.drift(tenant) == []


def test_twenty_racing_copies_make_one_tenant_and_one_invoice(lab):
    order = an_order()

    with ThreadPoolExecutor(20) as pool:
        replies = list(pool.map(lambda _: lab.api.post("/api/tenants", json=order), range(20)))

    assert sorted(reply.status_code for reply in replies) == [200] * 19 + [201]
    assert sum(reply.json()["is_new"] for reply in replies) == 1
    assert len({reply.json()["run_id"] for reply in replies}) == 1
    lab.api.reaches(replies[0].json(), "completed")
    assert lab.sql("SELECT (SELECT count(*) FROM tenants) t, (SELECT count(*) FROM invoices) i") == [{"t": 1, "i": 1}]
    assert lab.api.post("/api/tenants", json=order | {"owner_name": "Someone Else"}).status_code == 409


def test_progress_never_falls_and_is_100_only_at_the_end(lab):
    gate = lab.inject("provision-erp/SeedBranch", faults.Gate())
    tenant, seen = lab.api.order(), []

    def look():
        seen.append(lab.api.tenant(tenant))
        return seen[-1]

    until(lambda: look() and gate.reached.is_set())
    assert look()["progress"] == int(25 / 28 * 80 + 4 / 8 * 20)
    gate.opened.set()
    until(lambda: look()["status"] == "completed")

    assert [each["progress"] for each in seen] == sorted(each["progress"] for each in seen)
    assert all((each["progress"] == 100) == (each["status"] == "completed") for each in seen)


def test_a_realm_that_existed_before_is_left_alone(lab, world):
    name = unique()
    world.send("POST", "", body={"realm": name, "displayName": "Not ours"})
    before = canonical(world.realm(name))

    tenant = lab.api.order(subdomain=name)
    run = lab.api.reaches(tenant, "failed")
    plan = lab.api.get(f"/api/runs/{run['id']}/compensation-plan").json()
    lab.api.act(run, "compensate")
    lab.api.reaches(run, "compensated")

    assert run["error"] == f"Realm {name} already exists, and this run did not create it."
    assert f"Realm {name}" in [line["what"] for line in plan["keep"]]
    assert canonical(world.realm(name)) == before


def test_another_installations_tenant_is_not_adopted(lab, world, acme):
    before = world.shape_of(acme)

    run = lab.api.reaches(lab.api.order(subdomain=acme["subdomain"]), "failed")
    lab.api.act(run, "compensate")
    lab.api.reaches(run, "compensated")

    assert "already exists" in run["error"]
    assert world.shape_of(acme) == before


def test_a_database_that_existed_before_is_left_alone(lab, world):
    name = unique()
    database = f"erp_{name.replace('-', '_')}"
    world.sql(f"CREATE DATABASE {database}")
    world.sql("CREATE TABLE precious AS SELECT 42 AS answer", database=database)
    before = world.database(database)

    run = lab.api.reaches(lab.api.order(subdomain=name), "failed")
    lab.api.act(run, "compensate")
    lab.api.reaches(run, "compensated")

    assert f"A database named {database} already exists, and this run did not create it." in run["error"]
    assert world.database(database) == before
    assert world.sql("SELECT FROM pg_roles WHERE rolname = $1", database) == []


def test_no_secret_is_stored(lab, world):
    tenant = lab.api.provision()
    broker = world.get(OWNERS, "clients", clientId=f"{tenant['subdomain']}-broker")[0]["secret"]
    password = lab.tenantry.services.erp_login(tenant["subdomain"], tenant["tenant_id"]).url.password
    token = lab.api.headers["authorization"].removeprefix("Bearer ")

    stored = str(world.database(lab.settings.database_url.rpartition("/")[2]))

    assert tenant["tenant_id"] in stored
    assert [secret for secret in (broker, password, token, *lab.settings.secrets()) if secret in stored] == []
