"""Tokens are verified whichever algorithm their realm signs with, and with a clock that is a little off."""

import subprocess
import sys
from pathlib import Path

import httpx
import pytest
from joserfc import jws

from app.keycloak.brokering import Addresses
from app.keycloak.oidc import RelyingParty
from app.local import ports
from app.saga.errors import Permanent
from tests.support.background import do
from tests.support.products import Product
from tests.support.stack import clean_env
from tests.support.waiting import until

SERVICE = Path(__file__).parents[2] / "examples" / "tenant_service.py"
WITH_A_SLOW_CLOCK = f"""
import runpy, time
now = time.time
time.time = lambda: now() - 10
runpy.run_path({str(SERVICE)!r}, run_name="__main__")
"""


@pytest.mark.filterwarnings("ignore:EdDSA is deprecated")  # only its name is, and Keycloak has no other
def test_the_example_service_and_the_console_take_every_public_key_algorithm(deploy, tmp_path, world, request):
    product = Product(tmp_path, '[realm]\ntemplate = "realm.json"\n[erp]\ncore = { sql = "sql" }')
    product.write("realm.json", {"clients": [{"clientId": "api", "serviceAccountsEnabled": True}]})
    lab, port = deploy(product.write("sql/V1__first.sql", "CREATE TABLE first ();")), ports.pick()
    token = lab.client("service").headers["authorization"].removeprefix("Bearer ")
    env = {"TENANTRY_URL": lab.url, "TENANTRY_TOKEN": token, "AUDIENCE": "account"}
    service = subprocess.Popen([sys.executable, "-c", WITH_A_SLOW_CLOCK, str(port)], env=clean_env() | env)
    request.addfinalizer(lambda: (service.kill(), service.wait()))
    name = lab.api.provision()["subdomain"]
    until(lambda: do(ports.accepts(port)))
    addresses = Addresses(world.keycloak_url, world.keycloak_url)
    relying_party = RelyingParty(addresses, name, "api", "")
    secret = world.get(name, "clients", clientId="api")[0]["secret"]

    def verdicts_on(algorithm):
        world.send("PUT", name, body={"defaultSignatureAlgorithm": algorithm})
        grant = {"grant_type": "client_credentials", "client_id": "api", "client_secret": secret}
        token = httpx.post(addresses.for_server(name, "token"), data=grant, timeout=60).json()["access_token"]
        assert jws.extract_compact(token.encode()).headers()["alg"] == algorithm
        reply = httpx.get(f"http://127.0.0.1:{port}/tables", headers={"authorization": f"Bearer {token}"}, timeout=60)
        try:
            return reply.status_code, do(relying_party.verify(token))["azp"]
        except Permanent:
            return reply.status_code, None

    verdicts = {each: verdicts_on(each) for each in ("RS256", "ES256", "PS256", "EdDSA", "HS256")}

    assert verdicts == dict.fromkeys(("RS256", "ES256", "PS256", "EdDSA"), (200, "api")) | {"HS256": (401, None)}
