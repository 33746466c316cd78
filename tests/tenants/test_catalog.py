"""What the company's application learns from the catalog and the events."""

import json

import httpx
import redis
from joserfc import jws

from tests.support.adopting import grant_rights
from tests.support.client import unique
from tests.support.products import Product

WITH_A_FILE = '[realm]\ntemplate = "realm.json"'


def test_the_catalog_does_not_wait_for_a_frozen_keycloak(deploy, tmp_path, world, proxy):
    keycloak = proxy(world.keycloak_url)
    product = Product(tmp_path, WITH_A_FILE).write("realm.json", {"clients": [{"clientId": "api"}]})
    lab = deploy(product, keycloak_url=keycloak.url, keycloak_public_url=world.keycloak_url)
    tenant = lab.api.provision()
    lab.stop_workers()
    keycloak.go_down()  # which closes the connections that are open
    keycloak.is_down, keycloak.is_frozen = False, True

    reply = lab.api.get(f"/api/tenants/{tenant['subdomain']}/connection")

    assert (reply.status_code, keycloak.unanswered > 0) == (503, True)
    assert "within 2 s" in reply.json()["detail"]
    keycloak.come_back()
    secret = world.get(tenant["subdomain"], "clients", clientId="api")[0]["secret"]
    assert lab.api.connection(tenant)["client_secrets"] == {"api": secret}


def test_the_issuer_is_that_of_the_realms_tokens(deploy, tmp_path, world):
    lab, name = deploy(Product(tmp_path, "")), unique()
    tenant = {"subdomain": name, "company_name_en": "Old"}
    clients = [{"clientId": "api", "secret": "theirs", "serviceAccountsEnabled": True}]
    attributes = {"frontendUrl": "https://login.example/auth/"}
    world.send("POST", "", body={"realm": name, "enabled": True, "clients": clients, "attributes": attributes})
    grant_rights(lab, world, tenant)

    def in_tokens():
        grant = {"grant_type": "client_credentials", "client_id": "api", "client_secret": "theirs"}
        reply = httpx.post(f"{world.keycloak_url}/realms/{name}/protocol/openid-connect/token", data=grant, timeout=60)
        return json.loads(jws.extract_compact(reply.json()["access_token"].encode()).payload)["iss"]

    def last_event():
        lab.settle()
        entries = redis.Redis.from_url(lab.settings.redis_url).xrange("tenantry.tenants")
        last = max((json.loads(fields[b"data"]) for _, fields in entries), key=lambda each: each["data"]["revision"])
        return last["type"], last["data"]["issuer"]

    lab.api.reaches(lab.api.post("/api/tenants/adopt", json=tenant).json(), "completed")

    assert lab.api.connection(tenant)["issuer"] == in_tokens() == f"https://login.example/auth/realms/{name}"
    assert last_event() == ("tenant.activated", in_tokens())
    for url in ("", "https://Other.example:443", "no address", "http://third.example:8443"):
        world.change(name, "", attributes=world.get(name)["attributes"] | {"frontendUrl": url})
        lab.api.drift(tenant)
        assert lab.api.connection(tenant)["issuer"] == in_tokens(), url
    issuer = in_tokens()
    assert last_event() == ("tenant.changed", issuer)
    assert issuer in lab.browser("viewer").get(f"/tenants/{name}").text
    lab.api.delete(tenant)
    assert last_event() == ("tenant.deleted", issuer)
