"""A repair reads back each resource by itself, so its cost does not grow with the size of the realm."""

from uuid import UUID

import pytest

from app.keycloak.realm_file import realm as realm_file
from app.keycloak.realm_file.live import RealmSnapshot
from app.saga.errors import Permanent
from app.tenants import inventory, records
from app.tenants.provision.existing import ExistingTenant
from tests.keycloak.test_realm_file import BLUEPRINT, changed, everything, mapper
from tests.support.background import do
from tests.support.products import Product, named

SSO = {"authorizationUrl": "https://sso.example/a", "tokenUrl": "https://sso.example/t", "clientId": "us"}


@pytest.fixture
def product(tmp_path, monkeypatch):
    monkeypatch.setenv("SSO_SECRET", "a secret")
    return Product(tmp_path, BLUEPRINT).write("realm.json", {})


def many(count, text):
    """A realm with `count` of each type of resource that a realm can have many of. `text` is in all their values."""
    names = [f"n{number}" for number in range(count)]

    def each(make):
        return [make(name) for name in names]

    def described(name, **more):
        return {"id": f"{name}-{len(more)}-{'-'.join(more)}", "name": f"{name}-{text}", "description": text} | more

    idp_mapper = {"name": "m", "identityProviderMapper": "oidc-username-idp-mapper", "config": {"template": text}}
    client = {"description": text, "serviceAccountsEnabled": True, "protocolMappers": [mapper("m", text)]}
    return {
        "clientScopes": each(lambda name: {"name": name, "description": text}),
        "defaultOptionalClientScopes": names,
        "clients": each(lambda name: client | {"clientId": name}),
        "roles": {
            "realm": each(lambda name: described(name, composites={"client": {name: ["r"]}})),
            "client": {name: [{"name": "r", "description": text}] for name in names},
        },
        "groups": each(lambda name: described(name, realmRoles=[f"{name}-{text}"], subGroups=[{"name": "below"}])),
        "defaultGroups": each(lambda name: f"/{name}-{text}/below"),
        "scopeMappings": each(lambda name: {"clientScope": name, "roles": [f"{name}-{text}"]}),
        "users": each(lambda name: {"serviceAccountClientId": name, "clientRoles": {name: ["r"]}}),
        "identityProviders": each(lambda name: {"alias": name, "providerId": "oidc", "config": SSO | {"prompt": text}}),
        "identityProviderMappers": each(lambda name: idp_mapper | {"identityProviderAlias": name}),
        "userProfile": {"attributes": each(lambda name: {"name": name, "displayName": text})},
    }


def contents_of(lab, tenant):
    async def load():
        async with lab.engine.snapshot() as db:
            record = await records.by_subdomain(db, tenant["subdomain"])
        return (await ExistingTenant.load(lab.engine, record.spec)).contents()

    return do(load())


def listed(live):
    return {each.key: [live.id_of(each), each.is_built_in, each.values] for each in live.resources}


def test_adding_changing_renaming_and_removing_take_a_few_requests_each(deploy, product, proxy, stack, world):
    keycloak = proxy(stack.env["TENANTRY_KEYCLOAK_URL"])
    tenant = deploy(product, keycloak_url=keycloak.url).api.provision()
    name, count = tenant["subdomain"], 8

    for realm, text in ((many(count, "login"), "login"), (many(count, "none"), "none"), ({}, None)):
        lab = deploy(product.write("realm.json", realm), keycloak_url=keycloak.url)
        keycloak.writes.clear()
        keycloak.requests = 0

        lab.api.repair(tenant)

        exports = [each for each in keycloak.writes if "partial-export" in each]
        writes = len(keycloak.writes) - len(exports)
        assert len(exports) <= 6 and 8 * count <= writes <= 18 * count, keycloak.writes
        assert keycloak.requests <= 7 * writes
        assert lab.api.drift(tenant) == []
        groups = {each["name"] for each in world.get(name, "groups")}
        assert groups == {f"n{number}-{text}" for number in range(count) if text}


def test_the_snapshot_equals_the_export_after_every_write(deploy, product):
    async def apply(lab, contents):
        for resource in realm_file.resources(contents, may_lose=True):
            await resource.ensure()
            kept_up_to_date, exported = await contents.snapshot(), await RealmSnapshot.read(contents.api)
            assert listed(kept_up_to_date) == listed(exported), resource.describe()
        async with lab.engine.transaction() as tx:
            await inventory.save(tx.db, UUID(contents.file.tenant_id), contents.inventory)

    first, second = everything(), changed()
    for realm, word in ((first, "old"), (second, "new")):
        realm["roles"]["realm"].append({"id": "role", "name": f"{word}/role 100%", "composites": {"realm": ["a"]}})
        realm["roles"]["client"][word] = [{"name": "r"}]
        inner = {"id": "inner", "name": "inner", "clientRoles": {word: ["r"]}, "subGroups": [{"name": "last"}]}
        realm["groups"] += [{"id": "outer", "name": word, "subGroups": [{"name": "stays"}]}]
        realm["groups"][-1 if realm is first else 0]["subGroups"].append(inner)
        realm["clients"] += [
            {"id": "client", "clientId": word, "serviceAccountsEnabled": realm is first},
            {"clientId": "guarded", "serviceAccountsEnabled": True, "authorizationServicesEnabled": True},
        ]
        named(realm["clients"], "https://sp.example/saml")["description"] = word
    tenant = deploy(product).api.provision()

    for realm in (first, second, {}):
        lab = deploy(product.write("realm.json", realm))
        do(apply(lab, contents_of(lab, tenant)))
        assert {each["kind"] for each in lab.api.drift(tenant)} <= {"not_rolled_out"}


def test_a_change_by_hand_during_a_repair_is_reviewed_before_it_is_overwritten(deploy, product, world):
    def clients(text):
        realm = {"clients": [{"clientId": each, "description": text, "enabled": True} for each in "ab"]}
        return product.write("realm.json", realm)

    def refuse_all_but_descriptions(differences):
        if unexpected := [each.sentence for each in differences if each.key != "description"]:
            raise Permanent(*unexpected)

    tenant = deploy(clients("old")).api.provision()
    name, lab = tenant["subdomain"], deploy(clients("new"))
    planned = {each.describe(): each for each in realm_file.resources(contents_of(lab, tenant), may_lose=False)}
    do(planned["Client a"].ensure_after(refuse_all_but_descriptions))
    path = f"clients/{world.get(name, 'clients', clientId='b')[0]['id']}"
    world.change(name, path, enabled=False)

    with pytest.raises(Permanent, match="Client b: enabled"):
        do(planned["Client b"].ensure_after(refuse_all_but_descriptions))

    assert (world.get(name, path)["enabled"], world.get(name, path)["description"]) == (False, "old")
