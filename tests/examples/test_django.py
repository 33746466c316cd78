"""The Django example serves two tenants, in Chromium and on real servers."""

import base64
import json
import os
import secrets
import shutil
import sys
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path

import httpx
import pytest
from playwright.sync_api import expect
from standardwebhooks import Webhook

from app.access.roles import Role
from app.local import ports
from tests.support.client import an_address
from tests.support.programs import running
from tests.support.sign_in import PASSWORD
from tests.support.stack import clean_env
from tests.support.waiting import until

EXAMPLE = Path(__file__).parents[2] / "examples" / "django"


def a_secret():
    return "whsec_" + base64.b64encode(secrets.token_bytes(32)).decode()


class Site:
    """Two processes of the example with one cache.

    People use the first, whose cached answers last an hour, so only an event can explain a change there. Events go to
    the second, whose cached answers are always too old.
    """

    def __init__(self):
        self.port, self.second_port, self.secret = ports.pick(), ports.pick(), a_secret()
        self.events_url = f"http://127.0.0.1:{self.second_port}/events"

    def url(self, tenant, path=""):
        return f"http://{tenant['subdomain']}.localhost:{self.port}/{path}"

    def get(self, tenant, path="", session="", port=None):
        headers = {"host": f"{tenant['subdomain']}.localhost:{self.port}", "cookie": f"sessionid={session}"}
        return httpx.get(f"http://127.0.0.1:{port or self.port}/{path}", headers=headers, timeout=60)

    def send_event(self, kind, data, secret=None):
        body, now = json.dumps({"type": kind, "data": data}), datetime.now(UTC)
        headers = {"webhook-id": "an-id", "webhook-timestamp": str(int(now.timestamp()))}
        headers["webhook-signature"] = Webhook(secret or self.secret).sign("an-id", now, body)
        return httpx.post(self.events_url, content=body, headers=headers, timeout=60).status_code


@pytest.fixture
def site(make_lab, tmp_path, monkeypatch):
    site, folder = Site(), shutil.copytree(EXAMPLE, tmp_path / "notes", ignore=shutil.ignore_patterns(".*"))
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)  # for the migration command
    app_url = f"http://{{subdomain}}.localhost:{site.port}"
    site.lab = make_lab(blueprint=folder, app_url=app_url, webhook_url=site.events_url, webhook_secret=site.secret)
    token = site.lab.client(Role.SERVICE).headers["authorization"].removeprefix("Bearer ")
    env = clean_env() | {"CATALOG_URL": site.lab.url, "CATALOG_TOKEN": token, "WEBHOOK_SECRET": site.secret}
    env["DJANGO_SECRET_KEY"] = secrets.token_hex()
    with ExitStack() as servers:
        for port, max_age in ((site.port, "3600"), (site.second_port, "0")):
            command = [sys.executable, "manage.py", "runserver", "--noreload", str(port)]
            servers.enter_context(running(command, port, cwd=folder, env=env | {"CATALOG_MAX_AGE": max_age}))
        site.lab.start_worker()
        yield site


def sign_in(page, url, email):
    page.goto(url)
    page.locator("#username").fill(email)
    page.locator("#password").fill(PASSWORD)
    page.get_by_role("button", name="Sign In").click()
    expect(page.get_by_role("banner")).to_contain_text(email)
    assert page.url == url
    return next(each["value"] for each in page.context.cookies(url) if each["name"] == "sessionid")


def add_note(page, text):
    page.get_by_label("New note").fill(text)
    page.get_by_role("button", name="Add").click()
    expect(page.get_by_role("listitem").first).to_contain_text(text)


def test_two_tenants_through_a_change_of_plan_a_suspension_and_an_outage(site, page, world):
    lab, email = site.lab, an_address()
    acme, globex = tenants = lab.api.provision(), lab.api.provision(plan="enterprise")
    sessions = []
    for tenant in tenants:
        world.add_user(tenant["subdomain"], email, firstName="Nora", lastName="Haddad", emailVerified=True)
        world.set_password(tenant["subdomain"], email, PASSWORD)
        sessions.append(sign_in(page, site.url(tenant), email))
        add_note(page, f"Only for {tenant['subdomain']}")
        expect(page.get_by_role("listitem")).to_have_count(1)
    at_acme, at_globex = sessions

    for tenant in tenants:
        notes = world.sql("SELECT text FROM notes_note", database=tenant["database"])
        assert notes == [{"text": f"Only for {tenant['subdomain']}"}]
    assert site.get(acme, session=at_acme).status_code == 200
    assert site.get(globex, session=at_acme).headers["location"] == "/sign-in?next=/"
    assert site.get(acme, "callback?code=old&state=old").status_code == 400
    assert site.get({"subdomain": "nobody"}).status_code == 404

    # The feature follows the plan.
    assert page.goto(site.url(globex, "reports")).status == 200
    assert page.goto(site.url(acme, "reports")).status == 403
    expect(page.get_by_role("heading")).to_have_text("Your plan does not include this page")
    lab.api.does("change", acme, plan="enterprise")
    until(lambda: page.reload().status == 200)
    expect(page.get_by_role("row").last.get_by_role("cell")).to_have_text([email, "1"])

    # A suspension ends open sessions' access.
    lab.api.does("suspend", globex)
    until(lambda: page.goto(site.url(globex)).status == 403)
    expect(page.get_by_role("heading")).to_have_text("This workspace is not active")
    lab.api.does("resume", globex)
    until(lambda: site.get(globex, session=at_globex).status_code == 200)

    # Without the console, known tenants are served, and people can sign out and in.
    lab.settle()
    known = {name: lab.api.connection(acme)[name] for name in ("tenant_id", "revision")}
    lab.stop_console()
    assert site.get(globex, "reports", at_globex, site.second_port).status_code == 200
    assert site.get({"subdomain": "nobody"}).status_code == 503
    page.goto(site.url(acme))
    add_note(page, "During the outage")
    page.get_by_role("button", name="Sign out").click()
    expect(page.locator("#username")).to_be_visible()
    assert site.get(acme, session=at_acme).status_code == 302
    at_acme = sign_in(page, site.url(acme, "reports"), email)
    expect(page.get_by_role("row").last.get_by_role("cell")).to_have_text([email, "2"])

    # Events still count then, if they are signed, and in the order of their revisions.
    resumed, suspended = (
        known | {"revision": known["revision"] + later, "stage": stage}
        for later, stage in ((1, "active"), (2, "suspended"))
    )
    assert site.send_event("tenant.suspended", suspended, secret=a_secret()) == 401
    assert site.get(acme, session=at_acme).status_code == 200
    assert [site.send_event("tenant.suspended", suspended), site.send_event("tenant.resumed", resumed)] == [204, 204]
    assert [site.get(acme, session=at_acme).status_code, site.get(globex, session=at_globex).status_code] == [403, 200]
