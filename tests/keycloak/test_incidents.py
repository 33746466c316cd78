"""What someone has shut or replaced by hand stays so through a roll-out or a resume."""

from tests.support.client import an_address
from tests.support.faults import Gate
from tests.support.products import Product, named
from tests.support.sign_in import owner_signs_in
from tests.support.waiting import until
from tests.support.world import OWNERS

PROVIDER = f"identity-provider/instances/{OWNERS}"
SECRETS = """
SELECT c.value FROM identity_provider_config c JOIN identity_provider p ON p.internal_id = c.identity_provider_id
WHERE p.realm_id = $1 AND c.name = 'clientSecret'
UNION ALL SELECT value FROM realm_smtp_config WHERE realm_id = $1 AND name = 'password'
UNION ALL SELECT e.value FROM authenticator_config_entry e JOIN authenticator_config c ON c.id = e.authenticator_id
WHERE c.realm_id = $1 AND e.name = 'secret.key'
"""


def secrets_of(world, name):
    """The admin API masks these, so they are read from Keycloak's database."""
    return [row["value"] for row in world.sql(SECRETS, world.get(name)["id"], database="keycloak")]


def client(world, realm, client_id):
    return "clients/" + world.get(realm, "clients", clientId=client_id)[0]["id"]


def test_a_roll_out_and_a_resume_restore_no_access_and_no_secret(lab, world, restart):
    tenant = lab.api.provision()
    name, theme = tenant["subdomain"], world.get(tenant["subdomain"])["loginTheme"]
    web, broker = client(world, name, f"{name}-angular-client"), client(world, OWNERS, f"{name}-broker")
    clerk = world.add_user(name, an_address(), "/accountants")
    world.change(name, web, redirectUris=[])
    world.send("DELETE", name, client(world, name, f"{name}-mobile-client"))
    mappings = f"groups/{world.group(name, 'accountants')['id']}/role-mappings/realm"
    world.send("DELETE", name, mappings, [world.get(name, "roles/accountant")])
    world.send("DELETE", name, f"groups/{world.group(name, 'sales')['id']}")
    world.send("PUT", name, body={"resetPasswordAllowed": False, "loginTheme": "keycloak"})
    world.change(OWNERS, broker, secret="replaced")
    config = world.get(name, PROVIDER)["config"] | {"clientSecret": "replaced"}
    world.change(name, PROVIDER, config=config, displayName="Another title")

    def assert_still_shut():
        assert world.get(name, web)["redirectUris"] == []
        assert world.get(name, "clients", clientId=f"{name}-mobile-client") == []
        assert (world.roles_of(name, clerk), world.group(name, "sales")) == (set(), None)
        assert world.get(name)["resetPasswordAllowed"] is False
        assert [world.get(OWNERS, broker)["secret"], *secrets_of(world, name)] == ["replaced"] * 2

    # The blueprint changes the very list that was emptied, and gives a new role to the group that was deleted.
    lab = restart(
        lab,
        ('"{app_url}/callback"', '"{app_url}/callback", "{app_url}/silent"'),
        ('"accountant", "sales"]', '"accountant", "sales", "auditor"]'),
        ('sales = ["sales"]', 'sales = ["sales", "auditor"]'),
    )
    lab.api.drift(tenant)
    lab.roll_out()

    assert_still_shut()
    assert lab.api.tenant(tenant)["status"] == "completed" and world.get(name, "roles/auditor")
    assert (world.get(name)["loginTheme"], world.get(name, PROVIDER)["displayName"]) == (theme, "Business owner")
    lab.api.does("suspend", tenant)
    lab.api.does("resume", tenant)
    assert_still_shut()

    lab = restart(lab)
    lab.api.repair(tenant)
    assert (lab.api.drift(tenant), owner_signs_in(world, tenant)["tenant_id"]) == ([], tenant["tenant_id"])

    # A new secret key is no change by hand, so a roll-out gives both sides of the broker their new secret.
    former = world.get(OWNERS, broker)["secret"]
    lab = restart(lab, secret_key="another key, of at least 32 characters")
    lab.api.drift(tenant)
    lab.roll_out()
    assert secrets_of(world, name) == [world.get(OWNERS, broker)["secret"]] != [former]


def a_realm():
    sso = {"authorizationUrl": "https://sso.example/a", "tokenUrl": "https://sso.example/t", "clientId": "us"}
    steps = [{"authenticator": "auth-cookie", "requirement": "ALTERNATIVE", "authenticatorConfig": "c"}]
    return {
        "accessTokenLifespan": 77,
        "clients": [
            {"clientId": "disabled"},
            {"clientId": "deleted"},
            {"clientId": "grant", "directAccessGrantsEnabled": True},
            {"clientId": "web", "name": "Web", "redirectUris": ["https://app.example/a", "https://app.example/b"]},
            {"clientId": "titled", "name": "A title"},
        ],
        "identityProviders": [{"alias": "sso", "providerId": "oidc", "enabled": True, "config": sso}],
        "authenticationFlows": [
            {
                "alias": "shut",
                "authenticationExecutions": [{"authenticator": "auth-cookie", "requirement": "REQUIRED"}],
            },
            {"alias": "captcha", "authenticationExecutions": steps},
        ],
        "authenticatorConfig": [{"alias": "c", "config": {"secret.key": "leaked"}}],
    }


def test_a_roll_out_of_a_realm_file_restores_no_access_and_no_secret(deploy, tmp_path, world):
    product = Product(tmp_path, '[realm]\ntemplate = "realm.json"').write("realm.json", a_realm())
    tenant = deploy(product).api.provision()
    name, shut = tenant["subdomain"], "authentication/flows/shut/executions"
    world.change(name, client(world, name, "disabled"), enabled=False)
    world.send("DELETE", name, client(world, name, "deleted"))
    world.change(name, client(world, name, "grant"), directAccessGrantsEnabled=False)
    world.change(name, client(world, name, "web"), redirectUris=["https://app.example/a"])
    world.change(name, client(world, name, "titled"), name="Another")
    world.change(name, "identity-provider/instances/sso", enabled=False)
    world.send("PUT", name, shut, world.get(name, shut)[0] | {"requirement": "DISABLED"})
    config = world.get(name, "authentication/flows/captcha/executions")[0]["authenticationConfig"]
    world.change(name, f"authentication/config/{config}", config={"secret.key": "replaced"})
    world.send("PUT", name, body={"accessTokenLifespan": 5})
    with product.realm() as realm:
        named(realm["clients"], "disabled")["enabled"] = True
        named(realm["clients"], "web")["redirectUris"].append("https://app.example/c")
        named(realm["authenticationFlows"], "captcha")["description"] = "New"
        realm["roles"] = {"client": {"deleted": [{"name": "new"}]}}
        realm["clients"].append({"clientId": "new"})
    mail = {"smtp_url": "smtp://tenantry:leaked@127.0.0.1:1"}  # nothing is mailed from here on
    lab = deploy(product, **mail)
    lab.api.drift(tenant)
    lab.roll_out()
    server = world.get(name)["smtpServer"] | {"password": "replaced", "fromDisplayName": "Another"}
    world.send("PUT", name, body={"smtpServer": server})
    lab.api.drift(tenant)

    lab.roll_out()

    realm = world.realm(name)
    clients = {each["clientId"]: each for each in realm["clients"]}
    assert (clients["disabled"]["enabled"], clients["grant"]["directAccessGrantsEnabled"]) == (False, False)
    assert (clients["web"]["redirectUris"], "deleted" in clients) == (["https://app.example/a"], False)
    assert (realm["identityProviders"][0]["enabled"], world.get(name, shut)[0]["requirement"]) == (False, "DISABLED")
    assert secrets_of(world, name) == ["replaced"] * 2
    assert (realm["accessTokenLifespan"], clients["titled"]["name"], "new" in clients) == (77, "A title", True)
    assert named(realm["authenticationFlows"], "captcha")["description"] == "New"
    assert realm["smtpServer"]["fromDisplayName"] != "Another"
    assert all(each["caution"] for each in lab.api.drift(tenant))


def test_settings_that_the_blueprint_gives_for_the_first_time_are_no_change_by_hand(deploy, tmp_path, world):
    tenant = deploy(Product(tmp_path, "")).api.provision()
    lab = deploy(Product(tmp_path, "[realm.login]\nfailureFactor = 4"))
    assert [each["caution"] for _ in range(2) for each in lab.api.drift(tenant)] == ["", ""]

    lab.roll_out()

    assert world.get(tenant["subdomain"])["failureFactor"] == 4


def test_a_run_stops_at_a_change_that_has_gained_a_caution_since_it_was_listed(deploy, tmp_path, world):
    def with_addresses(*addresses):
        return deploy(product.write("realm.json", {"clients": [{"clientId": "web", "redirectUris": addresses}]}))

    product, leaked = Product(tmp_path, '[realm]\ntemplate = "realm.json"'), "https://leaked.example/"
    tenant = with_addresses(leaked).api.provision()
    name, lab = tenant["subdomain"], with_addresses(leaked, "https://new.example/")
    web, gate = client(world, name, "web"), lab.inject("repair-tenant/ApplyRealmFile", Gate(), first=True)
    for path in ("/api/roll-outs", f"/api/tenants/{name}/repair"):
        gate.reached.clear(), gate.opened.clear()
        world.change(name, web, redirectUris=[leaked])
        assert [each["caution"] for each in lab.api.drift(tenant)] == [""]
        preview = lab.api.get("/api/roll-outs/preview", params={"wait": 50}).json()["preview"]
        lab.api.post(path, json={"preview": preview} if "roll-outs" in path else {}).raise_for_status()
        until(gate.reached.is_set)

        world.change(name, web, redirectUris=[])
        gate.opened.set()

        run = lab.api.reaches(lab.api.tenant(tenant), "failed")
        assert "not in the preview" in run["error"] and world.get(name, web)["redirectUris"] == []
        lab.api.reaches(lab.api.act(run, "compensate"), "compensated")
        lab.settle()
