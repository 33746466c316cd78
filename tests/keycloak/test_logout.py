"""Applications keep sessions of their own, and learn of a suspension or an offboarding by back-channel logout."""

import threading
from contextlib import contextmanager
from datetime import timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs

import httpx
from joserfc import jwt
from joserfc.jwk import KeySet

from app.keycloak.realms import backchannel_logout
from tests.support.client import an_address
from tests.support.products import Product
from tests.support.sign_in import PASSWORD


@contextmanager
def application():
    """It keeps the logout tokens that it is sent, and answers only while `responsive` is set."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            server.tokens += parse_qs(self.rfile.read(int(self.headers["content-length"])).decode())["logout_token"]
            server.responsive.wait()
            self.send_response(200)
            self.end_headers()

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.tokens, server.responsive = [], threading.Event()
        server.responsive.set()
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        try:
            yield server
        finally:
            server.responsive.set()
            server.shutdown()


def test_a_suspension_and_an_offboarding_call_the_logout_address(deploy, tmp_path, world, monkeypatch):
    lab = deploy(Product(tmp_path, ""))
    tenant, email = lab.api.provision(), an_address()
    name = tenant["subdomain"]
    endpoint = f"{world.keycloak_url}/realms/{name}/protocol/openid-connect"
    person = {"firstName": "A", "lastName": "B", "credentials": [{"type": "password", "value": PASSWORD}]}
    world.add_user(name, email, **person)

    def sign_in(scope="openid"):
        grant = {"grant_type": "password", "client_id": "app", "username": email, "password": PASSWORD, "scope": scope}
        return httpx.post(f"{endpoint}/token", data=grant, timeout=60).raise_for_status().json()["session_state"]

    def logged_out():
        keys = KeySet.import_key_set(httpx.get(f"{endpoint}/certs", timeout=60).raise_for_status().json())
        return {jwt.decode(token, keys).claims["sid"] for token in app.tokens}

    with application() as app:
        attributes = {"backchannel.logout.url": f"http://127.0.0.1:{app.server_port}/logout"}
        attributes["backchannel.logout.session.required"] = "true"
        client = {"clientId": "app", "publicClient": True, "directAccessGrantsEnabled": True, "attributes": attributes}
        world.add(name, "clients", client)
        sessions = {sign_in("openid offline_access"), *(sign_in() for _ in range(9))}  # more than are ended at once
        lab.api.does("suspend", tenant)
        assert logged_out() == sessions

        lab.api.does("resume", tenant)
        sessions.add(sign_in())
        run = lab.api.reaches(lab.api.start(tenant, "offboard"), "waiting")
        assert logged_out() == sessions

        lab.api.reaches(lab.api.act(run, "compensate"), "compensated")
        sign_in()
        app.responsive.clear()
        monkeypatch.setattr(backchannel_logout, "TIME_LIMIT", timedelta(milliseconds=200))
        tenant = lab.api.does("suspend", tenant)
        assert tenant["stage"] == "suspended" and "took too long" in lab.api.run(tenant)["notes"][0]
