"""An update in Keycloak changes only what it is meant to change."""

import json

from tests.support.adopting import grant_rights
from tests.support.client import unique
from tests.support.products import Product, named

TIMINGS = {
    "oauth2DeviceCodeLifespan": 111,
    "oauth2DevicePollingInterval": 7,
    "attributes": {
        "cibaExpiresIn": "222",
        "cibaInterval": "9",
        "cibaBackchannelTokenDeliveryMode": "ping",
        "parRequestUriLifespan": "33",
    },
}


def timings_of(world, name):
    realm = world.get(name)
    attributes = {key: realm["attributes"][key] for key in TIMINGS["attributes"]}
    return {key: realm[key] for key in TIMINGS} | {"attributes": attributes}


def test_a_realm_keeps_its_timings_at_creation_adoption_repair_and_suspension(deploy, tmp_path, world):
    product = Product(tmp_path, '[realm]\ntemplate = "realm.json"').write("realm.json", TIMINGS)
    lab = deploy(product)
    created = lab.api.provision()
    assert (timings_of(world, created["subdomain"]), lab.api.drift(created)) == (TIMINGS, [])

    lab = deploy(Product(tmp_path, "[realm.login]\nfailureFactor = 4"))
    name = unique()
    tenant = {"subdomain": name, "company_name_en": "Old"}
    world.send("POST", "", body={"realm": name, "enabled": True} | TIMINGS)
    grant_rights(lab, world, tenant)
    lab.api.reaches(lab.api.post("/api/tenants/adopt", json=tenant).json(), "completed")
    assert timings_of(world, name) == TIMINGS
    for action in ("repair", "suspend", "resume"):
        lab.api.does(action, tenant)
        assert timings_of(world, name) == TIMINGS, action
    assert world.get(name)["failureFactor"] == 4


def test_a_masked_secret_is_not_written_back_to_a_client(deploy, tmp_path, world):
    """Without a rotation policy Keycloak discards a rotated secret after any update, so its event shows the request."""
    realm = {"adminEventsEnabled": True, "adminEventsDetailsEnabled": True, "clients": [{"clientId": "api"}]}
    product = Product(tmp_path, '[realm]\ntemplate = "realm.json"').write("realm.json", realm)
    tenant = deploy(product).api.provision()
    name = tenant["subdomain"]
    [client] = world.get(name, "clients", clientId="api")
    rotated = "INSERT INTO client_attributes (client_id, name, value) VALUES ($1, 'client.secret.rotated', 'former')"
    world.sql(rotated, client["id"], database="keycloak")
    world.send("POST", name, "clear-realm-cache")
    assert named(world.realm(name)["clients"], "api")["attributes"]["client.secret.rotated"] == "**********"
    lab = deploy(product.write("realm.json", realm | {"clients": [{"clientId": "api", "description": "New"}]}))
    lab.api.drift(tenant)

    lab.roll_out()

    [update] = world.get(name, "admin-events", resourcePath=f"clients/{client['id']}", operationTypes="UPDATE")
    sent = json.loads(update["representation"])
    assert sent["description"] == "New" and "client.secret.rotated" not in sent["attributes"]
    assert world.get(name, f"clients/{client['id']}")["secret"] == client["secret"]
