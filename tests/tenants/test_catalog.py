"""What the company's application learns from the catalog and the events."""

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
