"""A sandbox has the original's data, and nothing by which it could pass for the original."""

import pytest

from tests.support.background import sql
from tests.support.backups import add_clerk, back_up, dry_run, dump_of, leftovers_in
from tests.support.client import unique
from tests.support.faults import Fails
from tests.support.lab import with_database
from tests.support.products import Product
from tests.support.sign_in import owner_signs_in, sign_in
from tests.support.waiting import until
from tests.support.world import canonical


def copy(api, tenant, **body):
    return api.tenant(api.sends("POST", tenant, "copy", subdomain=unique("sandbox"), **body))


def keys_of(world, realm):
    return {each["kid"] for each in world.get(realm, "keys")["keys"]}


def test_a_sandbox_has_its_own_keys_login_and_ids_sends_no_mail_and_expires(lab, world):
    api, tenant = lab.api, lab.api.provision(package="basic")
    clerk = add_clerk(world, tenant["subdomain"], groups=["/sales"])
    realm, dump = canonical(world.realm(tenant["subdomain"])), dump_of(world, tenant["database"])
    mails = len(world.mails())

    sandbox = copy(api, tenant, expires_in_days=3)
    name, connection = sandbox["subdomain"], api.connection(sandbox)
    assert (connection["is_sandbox"], api.connection(tenant)["is_sandbox"], sandbox["invoice"]) == (True, False, None)
    assert canonical(world.realm(tenant["subdomain"])) == realm
    assert dump_of(world, tenant["database"]) == dump
    assert keys_of(world, name).isdisjoint(keys_of(world, tenant["subdomain"]))
    claims = sign_in(world, sandbox, clerk, hint="")
    assert (claims["tenant_id"], claims["groups"]) == (sandbox["tenant_id"], ["/sales"])
    owner = owner_signs_in(world, sandbox)["sub"]
    assert owner != owner_signs_in(world, tenant)["sub"]
    assert sql(connection["database_url"], "SELECT identity_id FROM users") == [{"identity_id": owner}]
    with pytest.raises(Exception, match="permission denied"):
        sql(with_database(connection["database_url"], tenant["database"]), "SELECT 1")
    assert api.drift(sandbox) == []

    mailing = f"realms/{name}/users/{claims['sub']}/execute-actions-email"
    assert world.keycloak.put(mailing, json=["UPDATE_PASSWORD"]).status_code == 500
    api.start(sandbox, "change", 422, owner_email="someone@example.com", owner_name="Someone")
    assert len(world.mails()) == mails

    lab.sql("UPDATE tenants SET expires_at = now() WHERE expires_at IS NOT NULL")
    until(lambda: api.tenant(sandbox)["stage"] == "deleted")
    assert (world.has_realm(name), world.has_database(sandbox["database"])) == (False, False)
    assert owner_signs_in(world, tenant)


def test_the_columns_that_the_blueprint_names_get_the_new_ids_and_clients_get_new_secrets(deploy, world, tmp_path):
    product = Product(tmp_path / "atlas")
    product.write(
        "migrations/V90__people.sql", "CREATE TABLE people (id uuid PRIMARY KEY, boss uuid REFERENCES people);"
    )
    api = deploy(product.replace("blueprint.toml", "[mail]", '[backups]\nuser_id_columns = ["people.id"]\n[mail]')).api
    tenant = api.provision(industry="food")
    owner = world.user(tenant["subdomain"], tenant["owner_email"])["id"]
    sql(api.connection(tenant)["database_url"], f"INSERT INTO people VALUES ('{owner}', '{owner}')")
    backup = back_up(api, tenant)
    api.does("suspend", tenant, reason="Unpaid")

    assert "also written to people.id" in " ".join(dry_run(api, tenant, "copy", subdomain="trial")["changes"])
    api.start(tenant, "copy", 422, subdomain=tenant["subdomain"])
    api.start(tenant, "copy", 422, subdomain="trial", backup="")
    sandbox = copy(api, tenant, backup=backup["id"])

    new, connection = world.user(sandbox["subdomain"], tenant["owner_email"])["id"], api.connection(sandbox)
    assert sql(connection["database_url"], "SELECT id::text, boss::text FROM people") == [{"id": new, "boss": new}]
    assert connection["client_secrets"]["atlas-api"] != api.connection(tenant)["client_secrets"]["atlas-api"]
    assert (connection["stage"], api.drift(sandbox)) == ("active", [])


def test_an_undone_copy_leaves_nothing(lab, world):
    tenant = lab.api.provision()
    before = world.everything_shared()
    lab.inject("copy-tenant/Completed", Fails())
    run = lab.api.reaches(lab.api.start(tenant, "copy", subdomain=unique()), "failed")

    lab.api.reaches(lab.api.act(run, "compensate"), "compensated")
    assert (world.everything_shared(), leftovers_in(world)) == (before, [])
