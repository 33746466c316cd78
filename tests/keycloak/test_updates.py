"""An update in Keycloak changes only what it is meant to change."""

from tests.support.adopting import grant_rights
from tests.support.client import unique
from tests.support.products import Product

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
