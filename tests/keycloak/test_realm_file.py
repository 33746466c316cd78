"""Realm files, against the real Keycloak. A tenant that is rolled out to must end like a new one."""

import json

import pytest

from app.blueprint.loading import load_blueprint
from app.settings import ConfigError
from tests.support.products import ATLAS, Product, named
from tests.support.world import canonical

BLUEPRINT = """
[realm]
template = "realm.json"
[realm.variables]
COMPANY = "{company_name_en}"
SSO_SECRET = { env = "SSO_SECRET" }
"""
UNLIKE = {
    "id",
    "internalId",
    "containerId",
    "secret",
    "createdTimestamp",
    "client.secret.creation.time",
    "tenantry.key",
}
# A request gives a client these, and an import does not, to the same effect.
UNLIKE |= {"backchannel.logout.session.required", "backchannel.logout.revoke.offline.tokens"}
UNLIKE |= {"post.logout.redirect.uris", "userinfo.token.claim"}


@pytest.fixture
def product(tmp_path, monkeypatch):
    monkeypatch.setenv("SSO_SECRET", "the first secret")
    return Product(tmp_path, BLUEPRINT).write("realm.json", {})


def mapper(name, value="a"):
    config = {"claim.name": name, "claim.value": value, "access.token.claim": True}
    return {"name": name, "protocolMapper": "oidc-hardcoded-claim-mapper", "config": config}


def step(name, requirement="REQUIRED", **more):
    return {"flowAlias" if " " in name else "authenticator": name, "requirement": requirement, **more}


def flow(alias, *steps):
    return {"alias": alias, "authenticationExecutions": steps}


def everything():
    sso = {"authorizationUrl": "https://sso.example/a", "tokenUrl": "https://sso.example/t", "clientId": "us"}
    return {
        "accessTokenLifespan": 77,
        "browserFlow": "ours",
        "attributes": {"of": "${COMPANY}"},
        "roles": {
            "realm": [
                {"name": "a", "attributes": {"k": "v"}},
                {"name": "b", "composites": {"realm": ["a", "uma_authorization"]}},
            ],
            "client": {"api": [{"name": "read", "composites": {"client": {"account": ["view-profile"]}}}]},
        },
        "groups": [{"name": "g", "realmRoles": ["b"], "subGroups": [{"name": "h", "clientRoles": {"api": ["read"]}}]}],
        "defaultGroups": ["/g/h"],
        "clientScopes": [{"name": "extra", "attributes": {"gui.order": 1}, "protocolMappers": [mapper("m")]}],
        "defaultOptionalClientScopes": ["extra"],
        "scopeMappings": [{"clientScope": "extra", "roles": ["a"]}],
        "clients": [
            {"clientId": "api", "serviceAccountsEnabled": True, "secret": "shared", "protocolMappers": [mapper("n")]},
            {"clientId": "https://sp.example/saml", "protocol": "saml"},
            {
                "clientId": "web",
                "redirectUris": ["https://app.example/${COMPANY}/*"],
                "defaultClientScopes": ["basic", "extra"],
                "authenticationFlowBindingOverrides": {"browser": "ours"},
            },
        ],
        "users": [{"serviceAccountClientId": "api", "realmRoles": ["a"], "groups": ["/g"]}, {"username": "person"}],
        "identityProviders": [
            {"alias": "sso", "providerId": "oidc", "config": sso | {"clientSecret": "${SSO_SECRET}"}}
        ],
        "identityProviderMappers": [
            {"name": "m", "identityProviderAlias": "sso", "identityProviderMapper": "oidc-username-idp-mapper"}
        ],
        "authenticationFlows": [
            flow(
                "ours",
                step("identity-provider-redirector", "ALTERNATIVE", authenticatorConfig="c"),
                step("our forms", "ALTERNATIVE"),
            ),
            flow("our forms", step("auth-username-password-form"), step("our code", "CONDITIONAL")),
            flow("our code", step("conditional-user-configured"), step("auth-otp-form")),
        ],
        "authenticatorConfig": [{"alias": "c", "config": {"defaultProvider": "sso"}}],
        "requiredActions": [{"alias": "TERMS_AND_CONDITIONS", "enabled": True, "defaultAction": True}],
        "userProfile": {
            "groups": [{"name": "work"}],
            "attributes": [{"name": "desk", "group": "work", "required": {}}],
        },
    }


def changed():
    realm = everything()
    realm |= {"accessTokenLifespan": 88, "attributes": {}, "defaultGroups": ["/g"], "scopeMappings": []}
    realm["roles"]["realm"] = [{"name": "a", "description": "New"}, {"name": "b"}]
    realm["groups"][0] |= {"realmRoles": ["a"], "attributes": {"k": ["v"]}}
    realm["clientScopes"][0] |= {"attributes": {}, "protocolMappers": [mapper("m", "b"), mapper("o")]}
    realm["clients"][2] = {"clientId": "web", "enabled": False, "optionalClientScopes": ["extra"]}
    realm["users"][0] = {"serviceAccountClientId": "api", "clientRoles": {"realm-management": ["view-users"]}}
    realm["identityProviders"][0] |= {"trustEmail": True}
    realm["identityProviderMappers"][0]["config"] = {"template": "${ALIAS}.${CLAIM.sub}"}
    realm["authenticationFlows"][:2] = [
        flow("ours", step("our forms"), step("our code", "CONDITIONAL"), step("allow-access-authenticator")),
        flow("our forms", step("auth-username-form"), step("auth-password-form")),
    ]
    realm["authenticatorConfig"] = []
    realm["userProfile"]["attributes"] = [{"name": "desk", "validations": {"length": {"max": 9}}}]
    return realm


def shape(world, tenant):
    name = tenant["subdomain"]
    realm = world.send("POST", name, "partial-export?exportClients=true&exportGroupsAndRoles=true").json()
    realm |= {"components": world.get(name, "users/profile"), "attributes": realm["attributes"].get("of")}
    realm.pop("scimApiEnabled", None)
    for account in realm.get("users", ()):
        del account["requiredActions"]
    for client in realm["clients"]:
        client["authenticationFlowBindingOverrides"] = list(client["authenticationFlowBindingOverrides"])
        if client["protocol"] == "saml":
            client["attributes"] = [key for key, value in client["attributes"].items() if value == "true"]
    for each in realm["authenticationFlows"]:
        each["description"] = each.get("description") or ""
    text = json.dumps(canonical(realm, UNLIKE | {"parentId"})).replace(name, "NAME")
    return canonical(json.loads(text))


def test_everything_is_added_changed_and_removed_as_a_new_tenant_would_have_it(deploy, product, world):
    old = deploy(product).api.provision(company_name_en="A/B * C")
    for realm in (everything(), changed(), {}):
        lab = deploy(product.write("realm.json", realm))
        new = lab.api.provision(company_name_en="A/B * C")
        assert (lab.api.run(new)["notes"], lab.api.drift(new)) == ([], [])

        assert lab.api.repair(old)["notes"] == []

        assert lab.api.drift(old) == []
        assert shape(world, old) == shape(world, new)
        if realm == everything():
            found = shape(world, new)
            assert named(found["clients"], "web")["redirectUris"] == ["https://app.example/A%2FB%20%2A%20C/*"]
            assert (found["attributes"], found["browserFlow"]) == ("A/B * C", "ours")
            assert {"extra", "basic", "profile"} <= {each["name"] for each in found["clientScopes"]}
            assert world.get(new["subdomain"], "clients", clientId="api")[0]["secret"] != "shared"
            assert world.get(new["subdomain"], "users", username="person") == []
    assert new["database"] is None and not world.has_database(f"erp_{new['subdomain']}".replace("-", "_"))
    assert [each["name"] for each in lab.api.delete(new)["steps"] if "Database" in each["name"]] == []


def test_changes_by_hand_clashes_losses_secrets_and_what_is_not_rolled_out(deploy, product, world, monkeypatch):
    lab = deploy(product.write("realm.json", everything()))
    tenant = lab.api.provision()
    name, clean = tenant["subdomain"], shape(world, tenant)
    world.change(name, f"clients/{world.get(name, 'clients', clientId='api')[0]['id']}", clientId="renamed")
    world.send("DELETE", name, "roles/a")
    world.send("POST", name, "groups", {"id": world.group(name, "g/h")["id"], "name": "h"})
    world.send(
        "DELETE", name, f"authentication/executions/{world.get(name, 'authentication/flows/ours/executions')[2]['id']}"
    )
    assert {each["kind"] for each in lab.api.drift(tenant)} == {"drift"}
    lab.api.repair(tenant)
    assert (lab.api.drift(tenant), shape(world, tenant)) == ([], clean)

    theirs = world.add(name, "clients", {"clientId": "next"})
    member = world.add_user(name, "member@example.com")  # in /g/h, by default
    monkeypatch.setenv("SSO_SECRET", "the second secret")
    with product.realm() as realm:
        realm["clients"].append({"clientId": "next"})
        realm["clients"][0]["authorizationServicesEnabled"] = True
        realm["groups"][0]["subGroups"] = realm["defaultGroups"] = []
    lab = deploy(product)
    assert (
        "Client next is in the realm file, but the tenant has" in lab.api.start(tenant, "repair", expect=409)["detail"]
    )
    world.send("DELETE", name, f"clients/{theirs}")
    assert "Identity provider sso: the secret config/clientSecret differs" in str(lab.api.drift(tenant))
    lab.roll_out()

    assert world.groups_of(name, {"id": member}) == ["/g/h"]
    assert {each["kind"]: (each["sentence"], each["caution"][:48]) for each in lab.api.drift(tenant)} == {
        "to_remove": ("Group /g/h is no longer in the realm file.", "Removing it would lose data: Group /g/h has memb"),
        "not_rolled_out": (
            "Not rolled out: a change to the authorization settings of client api.",
            "Only new tenants get it. Make this change in Key",
        ),
    }
    lab.api.repair(tenant)
    assert (lab.api.drift(tenant), world.group(name, "g/h")) == ([], None)
    stored = [lab.sql(f"SELECT * FROM {table}") for table in ("inventory", "runs", "attempts", "drift_checks")]
    assert "first secret" not in str(stored) and "second secret" not in str(stored)


def test_what_a_failed_repair_made_is_no_clash_once_the_file_is_mended(deploy, product, world):
    def with_rights(role):
        account = {"serviceAccountClientId": "api", "clientRoles": {"realm-management": [role]}}
        realm = {"clients": [{"clientId": "api", "serviceAccountsEnabled": True}], "users": [account]}
        return product.write("realm.json", realm | {"roles": {"realm": [{"name": "a"}]}, "groups": [{"name": "g"}]})

    tenant = deploy(product).api.provision()
    lab = deploy(with_rights("realm-admin"))
    failed = lab.api.reaches(lab.api.start(tenant, "repair"), "failed")
    assert "Role realm-admin" in failed["error"] and "Make this one by hand" in failed["remedy"]
    lab.api.reaches(lab.api.act(failed, "compensate"), "compensated")
    made = world.get(tenant["subdomain"], "clients", clientId="api")[0]["id"]

    lab = deploy(with_rights("view-users"))
    lab.api.repair(tenant)

    assert lab.api.drift(tenant) == []
    assert world.get(tenant["subdomain"], "clients", clientId="api")[0]["id"] == made


def test_what_keycloak_lacks_or_cannot_read_is_named_and_nothing_is_made(deploy, product, world):
    before = world.everything_shared()
    lacking = {
        "loginTheme": "acme",
        "clients": [{"clientId": "c", "protocolMappers": [mapper("m") | {"protocolMapper": "x"}]}],
    }
    lab = deploy(product.write("realm.json", lacking | {"authenticationFlows": [flow("f", step("sms"))]}))
    error = lab.api.reaches(lab.api.order(), "failed")["error"]
    assert all(each in error for each in ("login theme “acme”", "authenticator “sms”", "“x” (Mapper m of client c)"))

    lab = deploy(product.write("realm.json", {"clients": [{"clientId": "c", "publicClent": True}]}))
    [notice] = load_blueprint(product.path).notices
    assert "unknown: publicClent in client c." in notice and "Did you mean publicClient?" in notice
    assert 'Unrecognized field "publicClent"' in lab.api.reaches(lab.api.order(), "failed")["error"]
    assert world.everything_shared() == before


def test_an_old_export_is_migrated_by_keycloak_and_no_repair_undoes_that(deploy, tmp_path, world):
    atlas = Product(tmp_path / "atlas").replace(
        "blueprint.toml", '[database]\nprefix = "atlas_"\ncore = { sql = "migrations" }', ""
    )
    with atlas.realm() as realm:
        realm["keycloakVersion"] = "22.0.4"
        realm["clientScopes"].remove(named(realm["clientScopes"], "basic"))
        for scopes in (
            realm["defaultDefaultClientScopes"],
            *(each["defaultClientScopes"] for each in realm["clients"]),
        ):
            scopes.remove("basic")
        named(realm["requiredActions"], "UPDATE_PASSWORD")["priority"] = 30
        script = {"name": "Default Policy", "type": "js", "config": {"code": "$evaluation.grant();"}}
        permission = {
            "name": "Default Permission",
            "type": "resource",
            "config": {"applyPolicies": '["Default Policy"]'},
        }
        settings = {"policies": [script, permission], "resources": [{"name": "Routes"}]}
        named(realm["clients"], "atlas-api").update(authorizationServicesEnabled=True, authorizationSettings=settings)
    lab = deploy(atlas)
    tenant = lab.api.provision(industry="food")
    name, action = tenant["subdomain"], "authentication/required-actions/UPDATE_PASSWORD"
    migrated = world.get(name, action)
    assert migrated["priority"] != 30 and "UPDATE_PASSWORD (priority)" in lab.api.run(tenant)["notes"][0]
    assert "basic" in world.get(name, "clients", clientId="atlas-web")[0]["defaultClientScopes"]
    assert named(world.realm(name)["clients"], "atlas-api")["authorizationSettings"]["resources"][0]["name"] == "Routes"
    assert lab.api.drift(tenant) == []

    world.change(name, action, priority=1, enabled=False)
    lab.api.repair(tenant)

    assert world.get(name, action) == migrated


def test_the_default_product_can_move_its_roles_into_a_file(lab, restart, world, tmp_path):
    tenant = lab.api.provision()
    seller = world.add_user(tenant["subdomain"], "seller@example.com", "/sales")
    realm = {"roles": {"realm": [{"name": "sales"}]}, "groups": [{"name": "sales", "realmRoles": ["sales"]}]}
    (tmp_path / "realm.json").write_text(json.dumps(realm | {"failureFactor": 1, "clients": [{"clientId": "new"}]}))

    lab = restart(
        lab, ("[realm]\n", '[realm]\ntemplate = "realm.json"\n'), (', "sales"]', "]"), ('sales = ["sales"]', "")
    )
    lab.api.repair(tenant)

    assert lab.api.drift(tenant) == []
    assert world.roles_of(tenant["subdomain"], seller) == {"sales"}
    assert named(world.realm(tenant["subdomain"])["clients"], "new")
    assert world.get(tenant["subdomain"])["failureFactor"] == 10  # the blueprint's own


@pytest.mark.parametrize(
    ("content", "says"),
    [
        ('{\n  "clients": [,]}', "is not valid JSON: Expecting value (line 2, column 15)"),
        ({"clients": [{"name": "x"}]}, "clients[0].clientId: is missing"),
        ({"roles": {"realm": "admin"}}, "roles.realm: must be a list"),
        ({"client": [{}]}, "client: Keycloak’s export has no such part"),
        ({"displayName": "${TITLE}"}, "${TITLE} has no value in realm.variables"),
        ({"displayName": "$(env:TITLE)"}, "Write ${NAME}"),
        (
            {"clients": [{"clientId": "c", "rootUrl": "${env:APP_URL}"}]},
            "clients[c].rootUrl: ${env:APP_URL} looks like",
        ),
        ({"clients": [{"clientId": "c", "baseUrl": "${app_url}/home"}]}, "${app_url} looks like another tool’s"),
        ({"clients": [{"clientId": "c", "redirectUris": ["{{ .Values.url }}/*"]}]}, "{{ .Values.url }} looks like"),
        ({"accessTokenLifespan": "$LIFESPAN"}, "accessTokenLifespan: $LIFESPAN looks like"),
        ({"groups": [{"name": "g", "realmRoles": ["r"]}]}, "Group /g needs role r, which the file does not have"),
        ({"browserFlow": "ours"}, "needs authentication flow ours"),
        ({"clients": [{"clientId": "a"}] * 2}, "Client a is there twice"),
        ({"authenticationFlows": [flow("a b", step("a b")) | {"topLevel": True}]}, "contains itself"),
        ([{"realm": "a"}, {"realm": "b"}], "holds 2 realms"),
        pytest.param("[" * 100_000, "nested too deeply", id="deep"),
        pytest.param(" " * (11 << 20), "larger than 10 MB", id="large"),
    ],
)
def test_a_fault_names_the_file_and_the_place(product, content, says):
    with pytest.raises(ConfigError) as error:
        load_blueprint(product.write("realm.json", content).path)

    assert "realm.json" in str(error.value) and says in str(error.value)


def test_a_placeholder_that_keycloak_would_store_as_text_is_named(product):
    foreign = ["${env:APP_URL}", "${env.APP_URL}", "${app.url}", "$(APP_URL)", "$APP_URL", "__APP_URL__", "%APP_URL%"]
    addresses = [f"{each}/*" for each in (*foreign, "${authBaseUrl}", "https://a.example/%C3%A9/${COMPANY}")]
    client = {"clientId": "c", "name": "${client_c}", "redirectUris": addresses, "description": "For US$100"}

    notices = load_blueprint(product.write("realm.json", {"clients": [client]}).path).notices

    assert sorted(each.partition(" looks like")[0] for each in notices) == [
        f"realm.json: kept as text: in clients[c].redirectUris[{number}], {each}" for number, each in enumerate(foreign)
    ]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_export_of_all_realms_as_windows_saves_it(tmp_path, encoding):
    atlas = Product(tmp_path / "atlas")
    both = f'[{{"realm": "master"}}, {(ATLAS / "realm.json").read_text()}]'
    (atlas.folder / "realm.json").write_text(both, encoding=encoding, newline="\r\n")

    assert load_blueprint(atlas.path).digest == load_blueprint(ATLAS).digest
