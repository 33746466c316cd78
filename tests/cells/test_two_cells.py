"""Tenants in two cells, each of which has a Keycloak and a PostgreSQL of its own."""

import httpx

from app.keycloak.realms import Realm
from tests.support.background import do, sql
from tests.support.client import an_address, unique
from tests.support.products import Product
from tests.support.sign_in import PASSWORD, owner_signs_in, sign_in
from tests.support.stack import tenantry
from tests.support.waiting import until
from tests.support.world import OWNERS


def test_one_owner_has_tenants_in_both_cells_and_each_lives_and_ends_in_its_own(two, world, there):
    api, owner, successor = two.client, an_address(), an_address()
    here, far = api.order(owner_email=owner), api.order(owner_email=owner)
    for tenant in (here, far):
        api.reaches(tenant, "completed")
    name, database = far["subdomain"], far["database"]

    assert [each["name"] for each in two.about["cells"]] == [here["cell"], far["cell"]] == ["main", "cell2"]
    assert (there.has_realm(name), there.has_database(database)) == (True, True)
    assert (world.has_realm(name), there.has_realm(OWNERS), there.has_realm(here["subdomain"])) == (False,) * 3
    assert owner_signs_in(world, here)["tenant_id"] == here["tenant_id"]
    claims, connection = sign_in(there, far, owner), api.connection(far)
    assert (claims["tenant_id"], claims["iss"], connection["cell"]) == (far["tenant_id"], connection["issuer"], "cell2")
    assert sql(connection["database_url"], "SELECT identity_id FROM users") == [{"identity_id": claims["sub"]}]
    assert tenantry("erp-url", name, env=two.env).stdout.strip() == connection["database_url"]
    assert httpx.get(far["app_url"]).headers["location"].startswith(there.keycloak_url)

    there.send("PUT", name, body={"failureFactor": 99})
    there.sql("DELETE FROM currencies WHERE code = 'EUR'", database=database)
    assert len(api.drift(far)) == 2
    api.repair(far)
    api.does("change", far, owner_email=successor, owner_name="Sami")
    world.set_password(OWNERS, successor, PASSWORD)
    assert sign_in(there, far, successor)["tenant_id"] == far["tenant_id"]
    api.does("suspend", far)
    assert there.get(name)["enabled"] is False
    api.does("resume", far)
    assert (api.drift(far), api.start(far, "change", 422, cell="main")["errors"].keys()) == ([], {"cell"})
    api.delete(far)
    assert (there.has_realm(name), there.has_database(database)) == (False, False)
    assert world.get(OWNERS, "clients", clientId=f"{name}-broker") == []


def test_a_realm_is_adopted_and_a_guest_admitted_in_the_cell_that_is_named(
    make_lab, cells_file, cell2, there, tmp_path
):
    lab = make_lab(cells=cells_file(cell2=cell2), blueprint=Product(tmp_path, '[realm]\nroles = ["sales"]').path)
    lab.start_worker()
    wish, guest = {"subdomain": unique(), "company_name_en": "Old"}, an_address()
    do(Realm(lab.tenantry.services.in_cell("cell2").keycloak.realm(wish["subdomain"]), "Old").ensure())

    assert "There is no realm" in lab.api.post("/api/tenants/adopt", json=wish).json()["detail"]
    lab.api.reaches(lab.api.post("/api/tenants/adopt", json=wish | {"cell": "cell2"}).json(), "completed")
    lab.api.repair(wish)
    asked = lab.client("onboarding").ask_for(wish, guest, guest=True)
    lab.api.answer(asked, "approve")

    until(lambda: (found := there.user(wish["subdomain"], guest)) and there.roles_of(wish["subdomain"], found["id"]))


def test_a_cell_that_is_frozen_and_then_down_holds_up_no_other(make_lab, cells_file, cell2, proxy, there):
    keycloak = proxy(cell2["keycloak_url"])
    keycloak.is_frozen = True
    cells = cells_file(cell2=cell2 | {"keycloak_url": keycloak.url, "keycloak_public_url": there.keycloak_url})
    lab = make_lab(cells=cells, worker_concurrency=2).start_worker()
    held = [lab.api.order(cell="cell2") for _ in range(3)]
    until(lambda: len(lab.sql("SELECT FROM runs WHERE held AND step = 'CreateRealm'")) == 2)

    lab.api.provision(cell="main")

    assert [lab.api.run(each)["status"] for each in held].count("running") == 2
    keycloak.go_down()
    assert {until(lambda t=each: lab.api.run(t)["blocked_on"]) for each in held} == {"keycloak:cell2"}
    assert "Trouble with Keycloak in cell2" in lab.browser("viewer").get("/").text
    unnamed = [lab.api.order() for _ in range(3)]
    assert {each["cell"] for each in unnamed} == {"main"}
    for each in (*unnamed, *held[1:]):
        lab.api.act(each, "compensate")
    keycloak.come_back()
    lab.api.reaches(held[0], "completed")
    assert there.has_realm(held[0]["subdomain"])
    lab.settle()


def test_setup_and_doctor_take_each_keycloak_by_itself(two, cell2, cells_file, there):
    env = two.env | {"TENANTRY_CELLS": str(cells_file(cell2=cell2 | {"keycloak_client_id": unique()}))}

    examined = tenantry("doctor", env=env).stdout
    assert ("FAIL  Keycloak in cell2 answers" in examined, examined.count("FAIL")) == (True, 1), examined
    assert "In cell2: Keycloak did not accept" in tenantry("setup-keycloak", env=env).stderr
    password = {"KEYCLOAK_ADMIN_PASSWORD": two.about["cells"][1]["keycloak_admin"]["password"]}
    assert tenantry("setup-keycloak", "--admin", "admin", "--cell", "cell2", env=env | password).returncode == 0

    examined = tenantry("doctor", env=env).stdout
    assert "FAIL" not in examined
    for said in ("reaches the owners’ realm, in cell2", "can send mail, in cell2", "create a table, in cell2"):
        assert said in examined
    assert not [each for each in there.get("") if each["realm"].startswith("tenantry")]
