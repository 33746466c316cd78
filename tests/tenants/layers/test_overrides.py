"""Exceptions for one tenant."""

from playwright.sync_api import expect

from tests.support.products import Product, named
from tests.support.waiting import until

THEIRS = "https://intranet.customer.test/callback"
FEATURES = ("[mail]", "[features]\nseats = 10\n\n[mail]")


def web_client(world, tenant):
    return world.get(tenant["subdomain"], "clients", clientId=tenant["web_client_id"])[0]


def test_a_kept_value_survives_a_roll_out_that_brings_everything_else(lab, console, world, restart):
    tenant, other = lab.api.provision(), lab.api.provision()
    name, client = tenant["subdomain"], web_client(world, tenant)
    world.change(
        name, f"clients/{client['id']}", redirectUris=[*client["redirectUris"], THEIRS], implicitFlowEnabled=True
    )
    world.send("PUT", name, body={"failureFactor": 20})

    console.goto(f"{lab.url}/tenants/{name}/drift")
    console.get_by_role("row").filter(has_text=THEIRS).get_by_role("link", name="Keep this").click()
    expect(console.locator("#preview")).to_contain_text(f"redirectUris also has “{THEIRS}”")
    console.get_by_role("button", name="Keep this").click()
    expect(console.locator("#reason-note")).to_have_text("Is required.")
    console.get_by_label("Reason").fill("Their <b>intranet</b>")
    console.get_by_role("button", name="Keep this").click()
    expect(console.locator("#overrides")).to_contain_text("by nora: Their <b>intranet</b>")
    lab.settle()
    assert "reason" in lab.api.sends("POST", tenant, "keep", 422, resources=["realm/settings:login"])["errors"]
    lab.api.keep(tenant, "realm/settings:login")
    assert [each["key"] for each in lab.api.drift(tenant)] == ["implicitFlowEnabled"]  # which was not kept
    lab.api.repair(tenant)

    lab = restart(
        lab,
        ('["{app_url}/callback"]', '["{app_url}/callback", "{app_url}/silent"]'),
        ("failureFactor = 10", "failureFactor = 5"),
        ("rememberMe = true", "rememberMe = false"),
    )
    console.context.add_cookies([lab.session_cookie("admin")])
    [shielded] = lab.api.preview()["shielded"]
    console.goto(f"{lab.url}/fleet/roll-out")
    expect(console.locator("#shielded")).to_contain_text("failureFactor is 20. The blueprint now has 5.")
    lab.roll_out()

    assert shielded["subdomain"] == name
    addresses = {f"{tenant['app_url']}/{path}" for path in ("callback", "silent")}
    assert set(web_client(world, tenant)["redirectUris"]) == {*addresses, THEIRS}
    settings = [world.get(each["subdomain"]) for each in (tenant, other)]
    assert [(each["failureFactor"], each["rememberMe"]) for each in settings] == [(20, False), (5, False)]
    console.goto(f"{lab.url}/fleet")
    console.get_by_role("link", name="With overrides 1").click()
    console.get_by_role("link", name=name).click()
    console.locator("#overrides li").filter(has_text=THEIRS).get_by_role("link", name="Drop").click()
    stale = console.url
    console.get_by_role("button", name="Drop the override").click()
    until(lambda: len(lab.api.overrides(tenant)["items"]) == 1)
    lab.settle()
    assert (set(web_client(world, tenant)["redirectUris"]), lab.api.drift(tenant)) == (addresses, [])
    console.goto(stale)
    expect(console.locator("main")).to_contain_text("It may have been dropped already.")


def test_overrides_are_set_read_back_and_dropped_without_touching_an_incident(lab, world, restart):
    lab = restart(lab, FEATURES)
    api, tenant = lab.api, lab.api.provision()
    name, client = tenant["subdomain"], web_client(world, tenant)
    world.change(name, f"clients/{client['id']}", enabled=False)  # someone is stopping an attack
    realm = {
        "ssoSessionIdleTimeout": 28800,
        "clients": [
            {"clientId": client["clientId"], "attributes": {"access.token.lifespan": "60"}},
            {"clientId": "theirs", "publicClient": True, "redirectUris": [THEIRS]},
        ],
    }
    idp = {"alias": "x", "providerId": "oidc", "config": {"clientSecret": "hunter2hunter2"}}
    for body, said in (
        ({"features": {"seat": 1}}, "has no seat"),
        ({"features": {"seats": "many"}}, "must be a number"),
        ({"realms": {}}, "Is not a field"),
        ({"realm": []} | {"unmanaged": ["realm"]}, "unmanaged already"),
        ({"realm": {"ssoSessionIdleTimout": 1}}, "Did you mean ssoSessionIdleTimeout?"),
        ({"realm": {"users": [{"username": "mallory"}]}}, "1 user"),
        ({"realm": {"groups": [{"name": "g", "realmRoles": ["boss"]}]}}, "needs role boss"),
        ({"realm": {"identityProviders": [idp]}}, "is a secret"),
    ):
        assert said in str(api.sends("PUT", tenant, "overrides", 422, **body)), body
    api.does("suspend", tenant)

    planned = api.sends("PUT", tenant, "overrides?dry_run=true", 200, realm=realm, features={"seats": 25})
    assert (len(planned["plan"]), planned["reverts"], api.overrides(tenant)["items"]) == (3, [], []), planned
    api.sends("PUT", tenant, "overrides", realm=realm, features={"seats": 25}, reason="By contract")
    api.does("resume", tenant)

    stored, now = api.overrides(tenant), web_client(world, tenant)
    assert (stored["realm"], stored["features"]) == (realm, {"seats": 25})
    assert (now["enabled"], now["attributes"]["access.token.lifespan"]) == (False, "60")
    assert (world.get(name)["ssoSessionIdleTimeout"], api.connection(tenant)["features"]) == (28800, {"seats": 25})
    assert [each["key"] for each in api.drift(tenant)] == ["enabled"]
    api.sends("PUT", tenant, "overrides", **stored)
    assert api.overrides(tenant) == stored  # with their reasons and dates
    api.sends("PUT", tenant, "overrides")
    assert "access.token.lifespan" not in web_client(world, tenant)["attributes"]
    assert (world.get(name)["ssoSessionIdleTimeout"], api.connection(tenant)["features"]) == (1800, {"seats": 10})
    assert (world.get(name, "clients", clientId="theirs"), [each["key"] for each in api.drift(tenant)]) == (
        [],
        ["enabled"],
    )


def test_any_difference_can_be_kept(deploy, tmp_path, world):
    product = Product(tmp_path, '[realm]\ntemplate = "realm.json"').write(
        "realm.json",
        {
            "ssoSessionIdleTimeout": 600,
            "clients": [{"clientId": "web", "redirectUris": ["/a", "/b"]}, {"clientId": "old"}],
            "roles": {"realm": [{"name": "clerk"}, {"name": "retired"}], "client": {"old": [{"name": "read"}]}},
            "groups": [{"name": "staff", "realmRoles": ["clerk"], "clientRoles": {"old": ["read"]}}],
        },
    )
    lab = deploy(product)
    tenant = lab.api.provision()
    name = tenant["subdomain"]
    clients = {each["clientId"]: each["id"] for each in world.get(name, "clients")}
    world.change(name, f"clients/{clients['web']}", redirectUris=["/a", "/theirs"])
    world.send("DELETE", name, f"clients/{clients['old']}")
    world.send(
        "PUT", name, body={"ssoSessionIdleTimeout": 28800, "smtpServer": {"host": "mail.test", "from": "a@b.test"}}
    )
    world.add(name, "roles", {"name": "boss", "description": "Theirs"})
    with product.realm() as realm:
        named(realm["clients"], "web")["redirectUris"].append("/new")
        realm["roles"]["realm"][1:] = [{"name": "boss", "composites": {"realm": ["clerk"]}}]
    lab = deploy(product)

    kept = ["client:web", "client:old", "file-settings", "settings:mail", "role:retired", "role:boss"]
    assert (
        "no such difference now" in lab.api.sends("POST", tenant, "keep", 409, resources=["x"], reason="Why")["detail"]
    )
    lab.api.keep(tenant, *(f"realm/{key}" for key in kept))

    [pending] = lab.api.drift(tenant)
    assert (pending["sentence"], pending["risk"]) == ("Client web: redirectUris should also have “/new”.", "safe")
    with product.realm() as realm:
        named(realm["clients"], "web")["name"] = "Web"
        named(realm["clients"], "old")["protocolMappers"] = [{"name": "m", "protocolMapper": "oidc-sub-mapper"}]
    lab = deploy(product)
    assert "Mapper m of client old is new" in lab.api.preview()["shielded"][0]["sentence"]
    lab.roll_out()
    lab.api.repair(tenant)
    [web], found = world.get(name, "clients", clientId="web"), world.get(name)
    assert (web["name"], sorted(web["redirectUris"])) == ("Web", ["/a", "/new", "/theirs"])
    assert (found["ssoSessionIdleTimeout"], found["smtpServer"]["host"]) == (28800, "mail.test")
    assert world.get(name, "clients", clientId="old") == []
    assert (world.get(name, "roles/retired")["name"], world.get(name, "roles/boss")["composite"]) == ("retired", False)
    stored = lab.api.overrides(tenant)
    assert stored["removed"] == {"clients": [{"clientId": "web", "redirectUris": ["/b"]}]}
    lab.api.sends("PUT", tenant, "overrides", **stored)
    assert lab.api.overrides(tenant) == stored
    lab.api.sends("PUT", tenant, "overrides", **stored | {"unmanaged": stored["unmanaged"][1:]})
    assert "realm/client:old" in [each["resource"] for each in lab.api.drift(tenant)]


def test_a_roll_out_leaves_to_a_person_the_removal_of_what_an_override_needs(deploy, tmp_path, world):
    product = Product(tmp_path, '[realm]\ntemplate = "realm.json"')
    lab = deploy(product.write("realm.json", {"roles": {"realm": [{"name": "clerk"}]}}))
    tenant = lab.api.provision()
    lab.api.sends("PUT", tenant, "overrides", realm={"groups": [{"name": "theirs", "realmRoles": ["clerk"]}]})

    lab = deploy(product.write("realm.json", {}))

    [removal] = lab.api.drift(tenant)
    assert (removal["risk"], "An override needs it" in removal["caution"]) == ("manual", True)
    lab.api.keep(tenant, removal["resource"])
    assert (lab.api.drift(tenant), world.group(tenant["subdomain"], "theirs")["realmRoles"]) == ([], ["clerk"])


def test_a_change_of_spec_leaves_the_members_of_a_list_that_were_changed_by_hand(deploy, tmp_path, lab, world):
    def check(api, tenant, client_id):
        name, [client] = tenant["subdomain"], world.get(tenant["subdomain"], "clients", clientId=client_id)
        world.change(name, f"clients/{client['id']}", redirectUris=[THEIRS])
        added = {"clients": [{"clientId": client_id, "redirectUris": [" https://added.test/ "]}]}
        for realm, expected in ((added, ["https://added.test/", THEIRS]), ({}, [THEIRS])):
            api.sends("PUT", tenant, "overrides", realm=realm)
            assert sorted(world.get(name, f"clients/{client['id']}")["redirectUris"]) == expected
            assert [(each["key"], each["kind"]) for each in api.drift(tenant)] == [("redirectUris", "drift")]

    tenant = lab.api.provision()
    check(lab.api, tenant, tenant["web_client_id"])
    lab.stop_workers()
    product = Product(tmp_path, '[realm]\ntemplate = "realm.json"')
    other = deploy(product.write("realm.json", {"clients": [{"clientId": "web", "redirectUris": ["/a"]}]}))
    check(other.api, other.api.provision(), "web")


def test_an_override_that_keycloak_refuses_undoes_itself(lab, world):
    api, tenant = lab.api, lab.api.provision()
    for refused, said in (({"passwordPolicy": "long(ish)"}, "Password policy"), ({"loginTheme": "nowhere"}, "nowhere")):
        body = {"realm": {"failureFactor": 20, "roles": {"realm": [{"name": "theirs"}]}} | refused}
        started = api.put(f"/api/tenants/{tenant['subdomain']}/overrides", json=body).raise_for_status().json()

        run = api.reaches(started, "compensated")

        assert said in run["error"]
        assert (api.overrides(tenant)["items"], api.drift(tenant)) == ([], [])
        assert world.get(tenant["subdomain"], "roles", search="theirs") == []


def test_an_override_has_no_effect_while_its_client_is_gone_and_does_not_become_a_client(deploy, tmp_path, world):
    product = Product(tmp_path, '[realm]\ntemplate = "realm.json"')
    lab = deploy(product.write("realm.json", {"clients": [{"clientId": "reports"}]}))
    tenant = lab.api.provision()
    name, [client] = tenant["subdomain"], world.get(tenant["subdomain"], "clients", clientId="reports")
    world.change(name, f"clients/{client['id']}", enabled=False)
    [disabled] = lab.api.drift(tenant)  # although the file has no `enabled`
    assert (disabled["key"], disabled["risk"]) == ("enabled", "changes_access")
    lab.api.keep(tenant, disabled["resource"])
    lab = deploy(product.write("realm.json", {}))
    lab.api.repair(tenant)

    stored = lab.api.overrides(tenant)
    lab.api.sends("PUT", tenant, "overrides", **stored)

    assert [each["is_active"] for each in stored["items"]] == [False]
    assert (lab.api.overrides(tenant), world.get(name, "clients", clientId="reports")) == (stored, [])
    assert "It has no effect" in lab.browser("admin").get(f"/tenants/{name}").text
