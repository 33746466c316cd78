"""A tenant's own domain, with dnsmasq as the customer's DNS and Caddy as the proxy."""

import json
import os
import socket
import ssl
from contextlib import suppress

import httpx
import pytest
from playwright.sync_api import expect

from app.local import ports
from tests.support.programs import running
from tests.support.waiting import until

pytestmark = pytest.mark.only("domain-tools")

HOST = "app.customer.test"


def dns_server(port, *records):
    """Answers for the domain `test`, and asks no other server."""
    alone = [
        "--keep-in-foreground",
        "--conf-file=/dev/null",
        "--pid-file",
        "--no-resolv",
        "--no-hosts",
        "--local=/test/",
    ]
    listen = [f"--port={port}", "--listen-address=127.0.0.1", "--bind-interfaces"]
    texts = [f"--txt-record={each['name']},{each['value']}" for each in records]
    return running(["/usr/sbin/dnsmasq", *alone, *listen, *texts], port)


def caddy(folder, port, ask):
    """Gets certificates on demand, from its own authority."""
    server = {"listen": [f"127.0.0.1:{port}"], "tls_connection_policies": [{}], "automatic_https": {"disable": True}}
    automation = {"on_demand": {"ask": ask}, "policies": [{"on_demand": True, "issuers": [{"module": "internal"}]}]}
    apps = {"http": {"servers": {"app": server}}, "tls": {"automation": automation}}
    apps["pki"] = {"certificate_authorities": {"local": {"install_trust": False}}}
    (folder / "caddy.json").write_text(json.dumps({"admin": {"disabled": True}, "apps": apps}))
    env = {"PATH": os.environ["PATH"], "HOME": str(folder)}
    return running(["caddy", "run", "--config", folder / "caddy.json"], port, env=env)


def gets_a_certificate(port, host):
    context = ssl.create_default_context()
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    with (
        suppress(ssl.SSLError),
        socket.create_connection(("127.0.0.1", port)) as plain,
        context.wrap_socket(plain, server_hostname=host),
    ):
        return True
    return False


def test_a_domain_is_proven_served_and_removed(make_lab, world, page, tmp_path):
    def addresses():
        return sorted(world.get(name, "clients", clientId=tenant["web_client_id"])[0]["redirectUris"])

    def check_now(said):
        page.get_by_role("button", name="Check now").click()
        expect(page.locator("body")).to_contain_text(said)

    dns_port, proxy_port = ports.pick(), ports.pick()
    lab = make_lab(dns_server=f"127.0.0.1:{dns_port}", app_url="https://{subdomain}.example.com").start_worker()
    api, tenant, rival = lab.api, lab.api.provision(), lab.api.provision()
    name, usual = tenant["subdomain"], f"{tenant['app_url']}/callback"
    rivals_record = api.sends("POST", rival, "domains?dry_run=true", 200, host=HOST)["record"]
    assert "app_url" in api.sends("POST", rival, "domains", 422, host=f"{name}.example.com")["errors"]["host"]
    page.context.add_cookies([lab.session_cookie("admin")])

    page.goto(f"{lab.url}/tenants/{name}")
    page.locator("#domains").get_by_role("link", name="Add").click()
    page.get_by_label("Host name").fill("https://App.Customer.test/")
    page.get_by_role("button", name="Preview").click()
    page.get_by_role("button", name="Wait for the record").click()
    expect(page.locator("#domains")).to_contain_text(f"_tenantry-challenge.{HOST}")
    [pending] = api.get(f"/api/tenants/{name}/domains").json()["items"]
    api.reaches(pending, "waiting")

    check_now("DNS gave no answer")
    with dns_server(dns_port, rivals_record):
        check_now("has a TXT record, but not this one")
    api.act(pending, "signals/domain-proven", expect=409)
    assert f"being added to {name}" in api.start(rival, "domains", 409, host=HOST)["detail"]
    assert (addresses(), api.get("/api/connection", params={"host": HOST}).status_code) == ([usual], 404)
    api.sends("PUT", tenant, "overrides", realm={"ssoSessionIdleTimeout": 900})  # the wait is in nobody's way

    with caddy(tmp_path, proxy_port, f"{lab.url}/domains/ask"):
        assert [gets_a_certificate(proxy_port, host) for host in (HOST, f"{name}.example.com")] == [False, True]
        with dns_server(dns_port, rivals_record, pending["record"]):
            api.reaches(pending, "completed")
        assert gets_a_certificate(proxy_port, HOST)

    found = api.get("/api/connection", params={"host": HOST}).json()
    assert (found["subdomain"], found["hosts"]) == (name, [f"{name}.example.com", HOST])
    assert (addresses(), api.drift(tenant)) == ([f"https://{HOST}/callback", usual], [])
    assert api.overrides(tenant)["realm"] == {"ssoSessionIdleTimeout": world.get(name)["ssoSessionIdleTimeout"]}
    assert f"belongs to the tenant {name}" in api.start(rival, "domains", 409, host=HOST)["detail"]
    api.sends("DELETE", tenant, "domains", host=HOST)
    assert (addresses(), httpx.get(f"{lab.url}/domains/ask?domain={HOST}").status_code) == ([usual], 404)

    with dns_server(dns_port, rivals_record):
        api.sends("POST", rival, "domains", host=HOST)
        mistyped = api.reaches(api.start(rival, "domains", host="other.customer.test"), "waiting")
        api.reaches(api.act(mistyped, "compensate"), "compensated")
        never_proven = api.reaches(api.start(rival, "domains", host="other.customer.test"), "waiting")
        api.delete(rival)
        until(lambda: api.run(never_proven)["status"] == "compensated")
    assert httpx.get(f"{lab.url}/domains/ask?domain={HOST}").status_code == 404
    assert api.start(tenant, "domains", host=HOST)["record"] == pending["record"]
