"""A roll-out removes no role that anyone holds, however they came to hold it."""

from tests.support.client import an_address
from tests.support.products import Product

ROLES = ["by-group", "by-subgroup", "by-composite", "by-default", "by-organization", "unheld"]


def add_organization(world, name, role):
    """Gives the role to a subgroup of a new organization, and returns the organization's path."""
    world.send("PUT", name, body={"organizationsEnabled": True})
    path = f"organizations/{world.add(name, 'organizations', {'name': 'o', 'domains': [{'name': 'o.example'}]})}"
    group = world.add(name, f"{path}/groups", {"name": "top"})
    subgroup = world.add(name, f"{path}/groups/{group}/children", {"name": "below"})
    world.send("POST", name, f"{path}/groups/{subgroup}/role-mappings/realm", [world.get(name, f"roles/{role}")])
    return path


def roles_in(world, name):
    return {role["name"] for role in world.get(name, "roles")}


def test_roles_that_the_blueprint_drops(deploy, tmp_path, world):
    groups = '[realm.groups]\nstaff = ["by-group", "kept"]\ntop = ["by-subgroup"]\nempty = ["unheld", "kept"]'
    tenant = deploy(
        Product(tmp_path, f"[realm]\nowner_groups = []\nroles = {[*ROLES, 'kept']}\n{groups}")
    ).api.provision()
    name = tenant["subdomain"]
    world.add(name, f"groups/{world.group(name, 'top')['id']}/children", {"name": "below"})
    clerk = world.add_user(name, an_address(), "/staff", "/top/below")
    client = f"clients/{world.add(name, 'clients', {'clientId': 'theirs'})}"
    world.add(name, f"{client}/roles", {"name": "theirs"})
    world.send("POST", name, f"{client}/roles/theirs/composites", [world.get(name, "roles/by-composite")])
    world.send("POST", name, f"users/{clerk}/role-mappings/{client}", [world.get(name, f"{client}/roles/theirs")])
    world.send("POST", name, f"roles/default-roles-{name}/composites", [world.get(name, "roles/by-default")])
    add_organization(world, name, "by-organization")
    held = world.roles_of(name, clerk)
    assert held == {"by-group", "by-subgroup", "by-composite", "by-default", "kept"}
    groups = "[realm.groups]\nstaff = []\ntop = []\nempty = []"
    lab = deploy(Product(tmp_path, f'[realm]\nowner_groups = []\nroles = ["kept"]\n{groups}'))

    routine = {each["what"] for each in lab.api.drift(tenant) if not each["caution"]}
    lab.roll_out()

    assert (world.roles_of(name, clerk), set(ROLES) - roles_in(world, name)) == (held - {"kept"}, {"unheld"})
    assert routine == {"Role unheld", "Role unheld for group /empty"} | {
        f"Role kept for group /{g}" for g in ("empty", "staff")
    }
    lab.api.repair(tenant)
    assert (world.roles_of(name, clerk), set(ROLES) & roles_in(world, name)) == (set(), set())


def test_roles_and_providers_that_the_realm_file_drops(deploy, tmp_path, world):
    def realm(roles):
        def only(*names):
            return [each for each in names if each in roles]

        return {
            "roles": {
                "realm": [
                    *({"name": each} for each in (*roles, "kept")),
                    {"name": "outer", "composites": {"realm": ["inner"]}},
                    {"name": "inner", "composites": {"realm": only("by-composite") + (["kept"] if roles else [])}},
                    {"name": "default-roles-x", "composites": {"realm": only("by-default")}},
                ],
                "client": {"api": [{"name": each} for each in only("by-group")]},
            },
            "realm": "x",
            "groups": [
                {"name": "staff", "realmRoles": [*only("by-group"), "outer"], "clientRoles": {"api": only("by-group")}},
                {"name": "top", "realmRoles": only("by-subgroup"), "subGroups": [{"name": "below"}]},
                {"name": "robots", "realmRoles": only("unheld")},
            ],
            "clients": [{"clientId": "api", "serviceAccountsEnabled": True}],
            "users": [{"serviceAccountClientId": "api", "groups": ["/robots"]}],
        }

    addresses = {"authorizationUrl": "https://sso.example/a", "tokenUrl": "https://sso.example/t", "clientId": "us"}
    providers = [{"alias": alias, "providerId": "oidc", "config": addresses} for alias in ("theirs", "unused")]
    product = Product(tmp_path, '[realm]\ntemplate = "realm.json"')
    tenant = deploy(product.write("realm.json", realm(ROLES) | {"identityProviders": providers})).api.provision()
    name = tenant["subdomain"]
    clerk = world.add_user(name, an_address(), "/staff", "/top/below")
    world.send("POST", name, f"{add_organization(world, name, 'by-organization')}/identity-providers", "theirs")
    held = world.roles_of(name, clerk)
    assert held == {"by-group", "by-subgroup", "by-composite", "by-default", "kept", "inner", "outer"}
    lab = deploy(product.write("realm.json", realm([])))

    routine = {each["what"] for each in lab.api.drift(tenant) if not each["caution"]}
    lab.roll_out()

    assert (world.roles_of(name, clerk), set(ROLES) - roles_in(world, name)) == (held - {"kept"}, {"unheld"})
    assert [each["alias"] for each in world.get(name, "identity-provider/instances")] == ["theirs"]
    assert routine == {
        "Role unheld",
        "Role unheld for group /robots",
        "Role kept for role inner",
        "Identity provider unused",
    }
    lab.api.repair(tenant)
    assert (world.roles_of(name, clerk), lab.api.drift(tenant)) == ({"inner", "outer"}, [])
