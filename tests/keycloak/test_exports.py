"""A realm is built in the real Keycloak, exported as the docs say, and made into tenants."""

import base64
import json
import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path
from urllib.parse import urlsplit

import httpx
import pytest
from cryptography.hazmat.primitives.serialization import load_der_public_key

from app.blueprint.loading import load_blueprint
from app.local import keycloak_dist
from tests.support.client import an_address, unique
from tests.support.products import Product, named
from tests.support.sign_in import PASSWORD, edit_own_address

DOC = Path(__file__).parents[2] / "docs" / "getting-started" / "your-product.md"
BLUEPRINT = '[realm]\ntemplate = "realm.json"\nowner_groups = {}\n'
KEYS = "org.keycloak.keys.KeyProvider"


def client_id(world, realm, name):
    return world.get(realm, "clients", clientId=name)[0]["id"]


def permissions_path(world, realm):
    return f"clients/{client_id(world, realm, 'admin-permissions')}/authz/resource-server"


def account_of(world, realm, client):
    return world.get(realm, f"clients/{client_id(world, realm, client)}/service-account-user")["id"]


@pytest.fixture(scope="module")
def source(world):
    """The name of a realm that an administrator has made."""
    name, sso = unique(), {"authorizationUrl": "https://sso.example/a", "tokenUrl": "https://sso.example/t"}
    realm = {
        "realm": name,
        "enabled": True,
        "adminPermissionsEnabled": True,
        "organizationsEnabled": True,
        "roles": {"realm": [{"name": "admin"}]},
        "groups": [{"name": "Sales/Marketing", "subGroups": [{"name": "EU/UK"}]}],
        "defaultGroups": ["/Sales/Marketing"],
        "identityProviders": [{"alias": "sso", "providerId": "oidc", "config": sso | {"clientSecret": "theirs"}}],
    }
    world.send("POST", "", body=realm)
    web = world.add(name, "clients", {"clientId": "web", "publicClient": True, "redirectUris": ["https://a.example/*"]})
    world.add(name, "clients", {"clientId": "api", "serviceAccountsEnabled": True})
    account, person = account_of(world, name, "api"), world.add_user(name, "alice@example.com")
    role = world.get(name, "roles/admin")
    world.send("POST", name, f"users/{account}/role-mappings/realm", [role])
    organization = world.add(name, "organizations", {"name": "Partner", "domains": [{"name": "partner.example"}]})
    world.send("POST", name, f"organizations/{organization}/identity-providers", "sso")
    world.send("POST", name, f"organizations/{organization}/members", person)

    path = permissions_path(world, name)
    world.send("POST", name, f"{path}/policy/role", {"name": "admins", "roles": [{"id": role["id"]}]})
    for title, kind, scope, resources in (
        ("group", "Groups", "view", [world.group(name, "Sales/Marketing")["id"]]),
        ("role", "Roles", "map-role", [role["id"]]),
        ("client", "Clients", "view", [web]),
        ("organization", "Organizations", "view", [organization]),
        ("accounts", "Users", "view", [account, person]),
        ("person", "Users", "manage", [person]),
    ):
        about = {"resourceType": kind, "resources": resources, "scopes": [scope]}
        world.send("POST", name, f"{path}/permission/scope", {"name": title, "policies": ["admins"]} | about)
    for kind, config in (
        ("rsa-generated", {"keySize": ["4096"], "priority": ["200"]}),
        ("ecdsa-generated", {"ecdsaEllipticCurveKey": ["P-384"]}),
    ):
        world.add(
            name, "components", {"name": f"our {kind}", "providerId": kind, "providerType": KEYS, "config": config}
        )
    yield name
    world.send("DELETE", name)


@pytest.fixture(scope="module")
def export(source, world, tmp_path_factory):
    """What the command in the docs writes. It runs in a copy of Keycloak, since `kc.sh` may rebuild its folder."""
    [command] = re.findall(r"kc\.sh export [^`\n]*", DOC.read_text())
    folder, database = tmp_path_factory.mktemp("export"), urlsplit(world.postgres_url)
    home = shutil.copytree(keycloak_dist.cache_folder() / f"keycloak-{keycloak_dist.VERSION}", folder / "keycloak")
    env = os.environ | keycloak_dist.JAVA | {"PATH": f"{home / 'bin'}{os.pathsep}{os.environ['PATH']}"}
    env |= {"KC_DB": "postgres", "KC_DB_URL": f"jdbc:postgresql://{database.hostname}:{database.port}/keycloak"}
    env |= {"KC_DB_USERNAME": database.username, "KC_DB_PASSWORD": database.password, "KC_CACHE": "local"}
    words = shlex.split(command.replace("NAME", source))
    ran = subprocess.run(words, env=env, cwd=folder, capture_output=True, text=True, timeout=600)
    shutil.rmtree(home)
    assert ran.returncode == 0, ran.stdout + ran.stderr
    return (folder / "realm.json").read_text()


def product_of(folder, content, owner_groups=()):
    return Product(folder, BLUEPRINT.format(json.dumps(owner_groups))).write("realm.json", content)


def notices_of(product):
    return "\n".join(load_blueprint(product.path).notices)


def manages_own_account(world, realm):
    address = an_address()
    world.add_user(realm, address, firstName="A", lastName="B", emailVerified=True)
    world.set_password(realm, address, PASSWORD)
    return edit_own_address(world, realm, address, address) == address


def active_keys(world, realm):
    found = world.get(realm, "keys")
    return {each["algorithm"]: each for each in found["keys"] if each["kid"] == found["active"][each["algorithm"]]}


def size_of(key):
    return load_der_public_key(base64.b64decode(key["publicKey"])).key_size


def test_the_documented_export_gives_a_tenant_with_its_groups_permissions_and_keys(
    deploy, export, source, world, tmp_path
):
    product = product_of(tmp_path, export, ["Sales/Marketing/EU/UK"])
    lab = deploy(product)
    tenant = lab.api.provision()
    name, path = tenant["subdomain"], permissions_path(world, tenant["subdomain"])

    assert lab.api.drift(tenant) == []
    assert world.roles_of(name, account_of(world, name, "api")) == {"admin"}
    owner = world.user(name, tenant["owner_email"])
    assert world.groups_of(name, owner) == ["/Sales/Marketing", "/Sales/Marketing/EU/UK"]

    [organization] = world.get(name, "organizations")
    assert named(world.get(name, f"organizations/{organization['id']}/identity-providers"), "sso")

    about = {
        each["name"]: [one["name"] for one in world.get(name, f"{path}/policy/{each['id']}/resources")]
        for each in world.get(name, f"{path}/permission")
    }
    assert about == {
        "group": [world.group(name, "Sales/Marketing")["id"]],
        "role": [world.get(name, "roles/admin")["id"]],
        "client": [client_id(world, name, "web")],
        "accounts": [account_of(world, name, "api")],
    }
    assert sorted(re.findall(r"left out: the admin permission (\w+)", notices_of(product))) == [
        "organization",
        "person",
    ]
    assert re.findall("missing:.*|kept as text:.*|unknown:.*", notices_of(product)) == []

    keys, theirs = active_keys(world, name), active_keys(world, source)
    assert (size_of(keys["RS256"]), size_of(keys["ES384"]), keys["RSA-OAEP"]["use"]) == (4096, 384, "ENC")
    assert keys.keys() == theirs.keys()
    assert not {each["kid"] for each in keys.values()} & {each["kid"] for each in theirs.values()}

    with product.realm() as realm:
        named(realm["components"][KEYS], "our rsa-generated")["config"]["keySize"] = ["3072"]
    assert [each["sentence"] for each in deploy(product).api.drift(tenant)] == [
        "Not rolled out: a change to the key providers."
    ]


def test_the_realm_that_was_exported_is_adopted_with_no_difference(deploy, export, source, world, tmp_path):
    lab, wish = deploy(product_of(tmp_path, export)), {"subdomain": source, "company_name_en": "Old"}
    world.give_tenantry_rights_in(source)

    def of_the_file(sentences):
        """Every tenant also gets Tenantry's mail server and its rules for names, which this realm does lack."""
        return sorted(each for each in sentences if not each.startswith(("Mail through", "The user profile rejects")))

    def differences():
        return of_the_file(lab.api.post("/api/tenants/adopt?dry_run=true", json=wish).json()["differences"])

    assert differences() == []
    policy = named(world.get(source, "components"), "Max Clients Limit")
    [organization] = world.get(source, "organizations")
    world.change(source, f"components/{policy['id']}", config={"max-clients": ["5"]})
    world.change(source, f"organizations/{organization['id']}", description="Changed")
    assert differences() == [
        "Not rolled out: a change to the components of type ClientRegistrationPolicy.",
        "Not rolled out: a change to the organizations.",
    ]
    world.change(source, f"components/{policy['id']}", config=policy["config"])
    world.send("PUT", source, f"organizations/{organization['id']}", organization)

    lab.api.reaches(lab.api.post("/api/tenants/adopt", json=wish).raise_for_status().json(), "completed")
    assert of_the_file(each["sentence"] for each in lab.api.drift(wish)) == []


@pytest.fixture(scope="module")
def plain(world):
    """Exports a small realm as Keycloak's console does, with or without its clients and its roles."""
    name = unique()
    world.send("POST", "", body={"realm": name, "enabled": True})
    world.add(name, "clients", {"clientId": "api", "serviceAccountsEnabled": True})

    def exported(clients=True, roles=True):
        query = httpx.QueryParams(exportClients=clients, exportGroupsAndRoles=roles)
        return world.send("POST", name, f"partial-export?{query}").json()

    yield exported
    world.send("DELETE", name)


@pytest.mark.parametrize(("without", "says"), [("roles", "groups and roles"), ("clients", "clients")])
def test_people_can_manage_their_accounts_after_an_export_without(deploy, plain, world, tmp_path, without, says):
    product = product_of(tmp_path, plain(**{without: False}))
    lab = deploy(product)
    tenant = lab.api.provision()

    assert manages_own_account(world, tenant["subdomain"])
    assert f"missing: the realm’s {says}" in notices_of(product)
    assert lab.api.drift(tenant) == []


def test_a_whole_export_mends_a_tenant_that_an_earlier_version_made_without_roles(deploy, plain, world, tmp_path):
    product = product_of(tmp_path, plain(roles=False))
    tenant = deploy(product).api.provision()
    name = tenant["subdomain"]
    roles = f"clients/{client_id(world, name, 'account')}/roles"
    for role in world.get(name, roles):  # it had only those that the file's scope mappings name, with no description
        if role["name"] in ("manage-account", "view-groups"):
            world.change(name, f"roles-by-id/{role['id']}", description="")
        else:
            world.send("DELETE", name, f"roles-by-id/{role['id']}")

    lab = deploy(product.write("realm.json", plain()))
    lab.api.repair(tenant)

    assert lab.api.drift(tenant) == []
    assert manages_own_account(world, name) and len(world.get(name, roles)) == 8


def test_an_export_without_users_names_the_service_accounts_that_lose_their_roles(export, tmp_path):
    realm = json.loads(export)
    del realm["users"]  # as with `--dir`, which skips them or writes them into files of their own

    assert "missing: the service accounts of api, so tenants get" in notices_of(product_of(tmp_path, realm))


def test_keys_that_cannot_be_copied_are_named_and_the_tenant_has_every_standard_key(deploy, world, tmp_path):
    providers = [
        {"name": "ours", "providerId": "rsa", "config": {"privateKey": ["**********"], "algorithm": ["PS256"]}},
        {"name": "old", "providerId": "rsa-generated", "config": {"active": ["false"]}},
        {"name": "store", "providerId": "java-keystore", "config": {"keystore": ["keys.jks"]}},
        {"name": "odd", "providerId": "aes-generated", "config": {"secretSize": ["7"]}},
    ]
    product = product_of(tmp_path, {"components": {KEYS: providers}})

    name = deploy(product).api.provision()["subdomain"]

    assert sorted(active_keys(world, name)) == ["AES", "HS512", "PS256", "RS256", "RSA-OAEP"]
    for said in ("imported key of ours", "provider old, which is not active", "provider store,", "cannot be “7”"):
        assert said in notices_of(product)
    assert manages_own_account(world, name)
