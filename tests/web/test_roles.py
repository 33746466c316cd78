"""Every route, with every role and with none."""

import re
from uuid import uuid4

import httpx
import pytest
from playwright.sync_api import expect

from app.access.roles import Role
from tests.support.faults import Fails, toy_saga, toy_step

ANYONE = "anyone"
SIGNED_IN = {*Role, "no role"}
EVERY_ROLE = set(Role) - {"service", "signup"}
SUBMITTERS, REPAIRERS, ADMINS = {"onboarding", "admin"}, {"operator", "admin"}, {"admin"}

ALLOWED = {
    ANYONE: """GET /healthz, GET /readyz, GET /static/*, HEAD /static/*, GET /login, GET /login/keycloak,
        GET /login/callback, GET /login/link, POST /webhooks/payment, POST /webhooks/stripe, GET /domains/ask,
        GET /order/static/*, HEAD /order/static/*, GET /order/status/*, POST /order/status/*/send-again,
        GET /order/confirm/*, POST /order/confirm/*""",
    frozenset(SIGNED_IN): "POST /logout",
    frozenset(EVERY_ROLE): """GET /, GET /tenants, GET /tenants.csv, GET /tenants/*, GET /runs, GET /runs.csv,
        GET /runs/*, GET /runs/*/steps/*, GET /failures, GET /failures/*, GET /batches, GET /batches/*, GET /invoices,
        GET /invoices/*, GET /audit, GET /audit.csv, GET /api/audit,
        GET /metrics, GET /api, GET /api/*, GET /api/openapi.json, GET /api/tenants/*,
        GET /sagas, GET /sagas/*, GET /messages, GET /access, GET /access/*,
        GET /api/access-requests/*, GET /api/orchestrations/history, GET /api/orchestrations/details/*,
        GET /fleet/roll-out, GET /api/cells, GET /api/roll-outs/preview, GET /api/roll-outs/*,
        GET /api/roll-outs, GET /fleet, GET /tenants/*/drift, GET /api/tenants/*/drift,
        GET /api/runs/*, GET /api/runs/*/compensation-plan, GET /api/runs, GET /search, GET /api/invoices/*,
        GET /api/tenants/*/overrides, GET /api/tenants/*/sso, GET /api/tenants/*/domains,
        GET /tenants/*/backups, GET /api/tenants/*/backups, GET /signups,
        GET /approvals, GET /approvals/*, GET /api/approvals, GET /api/approvals/*""",
    frozenset({*EVERY_ROLE, "service"}): "GET /api/tenants",
    frozenset({*SUBMITTERS, "signup"}): "POST /api/tenants",
    frozenset({"service", "admin"}): "GET /api/tenants/*/connection, GET /api/connection",
    frozenset(SUBMITTERS): """GET /tenants/new, POST /tenants/new, POST /tenants/new/check,
        GET /tenants/import, POST /tenants/import, GET /imports/template.csv, GET /imports/template.xlsx,
        GET /imports/*, POST /imports/*, POST /api/tenants/import, GET /tenants/migrate, POST /tenants/migrate,
        POST /api/tenants/migrate, GET /tenants/*/invite, POST /tenants/*/invite, POST /api/tenants/*/invite,
        POST /api/orchestrations/execute, GET /sagas/*/start, POST /sagas/*/start, GET /tenants/new/price""",
    frozenset(REPAIRERS): """GET /runs/*/actions/*, POST /runs/*/actions/*, GET /bulk/*, POST /bulk/*,
        POST /tenants/*/repair, POST /api/tenants/*/repair, POST /fleet/check, POST /fleet/roll-out,
        GET /tenants/*/suspend, POST /tenants/*/suspend, GET /tenants/*/resume, POST /tenants/*/resume,
        POST /api/tenants/*/suspend, POST /api/tenants/*/resume, GET /bulk/tenants/*, POST /bulk/tenants/*,
        POST /fleet/resolve, POST /api/roll-outs, POST /api/roll-outs/*/*, POST /invoices/*/*, POST /api/invoices/*/*,
        POST /invoices/*/payments/*/mark-refunded, POST /api/invoices/*/payments/*/mark-refunded,
        GET /invoices/*/*, POST /invoices/*/payments/*/mark-same, POST /api/invoices/*/payments/*/mark-same,
        GET /tenants/*/send-owner-link, POST /tenants/*/send-owner-link, POST /api/tenants/*/send-owner-link,
        GET /tenants/*/back-up, POST /tenants/*/back-up, POST /api/tenants/*/backups,
        GET /tenants/*/extend-trial, POST /tenants/*/extend-trial, POST /api/tenants/*/extend-trial,
        GET /tenants/*/convert-trial, POST /tenants/*/convert-trial, POST /api/tenants/*/convert-trial,
        GET /tenants/*/keep-suspended, POST /tenants/*/keep-suspended, POST /api/tenants/*/keep-suspended,
        POST /tenants/*/check-domain, POST /messages/replay, POST /messages/*/send,
        POST /failures/*/note, POST /api/runs/*/retry, POST /api/runs/*/pause,
        POST /api/runs/*/resume, POST /api/runs/*/skip, POST /api/runs/*/correct, POST /api/runs/*/compensate,
        POST /api/runs/*/mark-undone, POST /api/tenants/*/retry-database,
        POST /api/runs/*/abandon, POST /api/runs/*/signals/*, POST /Subdomain/*/retry, POST /Subdomain/*/retry-erp""",
    frozenset(ADMINS): """GET /tokens, POST /tokens, GET /tokens/*/revoke, POST /tokens/*/revoke,
        GET /mailbox, GET /mailbox/*,
        GET /tenants/*/offboard, POST /tenants/*/offboard, POST /api/tenants/*/offboard,
        GET /tenants/*/change, POST /tenants/*/change, POST /api/tenants/*/change,
        GET /tenants/*/correct-owner-address, POST /tenants/*/correct-owner-address,
        POST /api/tenants/*/correct-owner-address,
        GET /tenants/*/keep, POST /tenants/*/keep, POST /api/tenants/*/keep,
        GET /tenants/*/overrides, POST /tenants/*/overrides, PUT /api/tenants/*/overrides,
        GET /tenants/*/drop-overrides, POST /tenants/*/drop-overrides, POST /api/tenants/*/drop-overrides,
        GET /tenants/*/sso, POST /tenants/*/sso, PUT /api/tenants/*/sso,
        GET /tenants/*/remove-sso, POST /tenants/*/remove-sso, DELETE /api/tenants/*/sso,
        GET /tenants/*/domains, POST /tenants/*/domains, POST /api/tenants/*/domains,
        GET /tenants/*/remove-domain, POST /tenants/*/remove-domain, DELETE /api/tenants/*/domains,
        GET /tenants/*/restore, POST /tenants/*/restore, POST /api/tenants/*/restore,
        GET /tenants/*/copy, POST /tenants/*/copy, POST /api/tenants/*/copy,
        GET /tenants/*/move, POST /tenants/*/move, POST /api/tenants/*/move,
        GET /tenants/*/backups/*/export, POST /tenants/*/backups/*/export, GET /api/tenants/*/backups/*/export,
        GET /tenants/*/backups/erase, POST /tenants/*/backups/erase, DELETE /api/tenants/*/backups,
        GET /tenants/*/rotate, POST /tenants/*/rotate, POST /api/tenants/*/rotate,
        GET /tenants/adopt, POST /tenants/adopt, POST /api/tenants/adopt,
        GET /api/tenants/*/offboarding-plan, GET /definitions/new, POST /definitions/new, POST /api/orchestrations""",
    # Which of the last two routes' actions need an approver is in test_approvals.
    frozenset(EVERY_ROLE - {"viewer"}): """POST /batches/*/stop, POST /batches/*/pause, POST /batches/*/resume,
        POST /approvals/*/approve, POST /approvals/*/reject,
        POST /api/approvals/*/approve, POST /api/approvals/*/reject,
        GET /access/new, POST /access/new, POST /api/access-requests,
        POST /access/*/*, POST /api/access-requests/*/*""",
}
WHO = {" ".join(route.split()): who for who, routes in ALLOWED.items() for route in routes.split(",")}
# These are open, and answer 401 to a request that carries no good link, code or signature.
CHECK_FOR_THEMSELVES = ("GET /login/callback", "GET /login/link", "POST /webhooks/payment", "POST /webhooks/stripe")


def routes_of(lab):
    for route in lab.console.config.app.routes:
        for method in route.methods - {"OPTIONS"}:
            path = re.sub(r"\{\w+:uuid\}", str(uuid4()), route.path)
            yield f"{method} {re.sub(r'{.*?}', '*', route.path)}", method, re.sub(r"\{.*?\}", "1", path)


def test_every_route_is_known_here(make_lab):
    assert {name for name, *_ in routes_of(make_lab())} == set(WHO)


@pytest.mark.parametrize("who", [*Role, "no role", "nobody"])
def test_every_route_admits_exactly_its_roles(make_lab, who):
    lab = make_lab()
    roles = [who] if who in set(Role) else []
    wrong, api, browser = [], lab.client(*roles), lab.browser(*roles)
    if who == "nobody":
        api = browser = httpx.Client(base_url=lab.url)
    for name, method, path in sorted(routes_of(lab), key=lambda route: route[0] == "POST /logout"):
        is_api = re.match("/(api|Subdomain|metrics|webhooks)", path)
        client = api if is_api else browser
        form = {"csrf": client.csrf} if hasattr(client, "csrf") and method == "POST" else None
        for accept in ("text/html", "text/event-stream"):
            with client.stream(method, path, data=form, headers={"accept": accept}) as reply:
                to_sign_in = reply.headers.get("location", "").startswith("/login") and name != "POST /logout"
                refused = reply.status_code in (401, 403) or to_sign_in
            admitted = WHO[name] == ANYONE or who in WHO[name]
            if reply.status_code >= 500 or refused != (not admitted or name in CHECK_FOR_THEMSELVES):
                wrong.append((name, accept, reply.status_code))
            if name == "POST /logout":
                break
    assert [each for each in wrong if (each[0], who) != ("POST /logout", "nobody")] == []


def test_a_button_that_is_not_allowed_says_why(lab, page):
    run = lab.api.reaches(lab.start(toy_saga(toy_step("A", Fails()))), "failed")
    page.context.add_cookies([lab.session_cookie(Role.VIEWER)])
    page.goto(f"{lab.url}/runs/{run['id']}")

    page.get_by_role("button", name="Retry").focus()

    expect(page.get_by_role("button", name="Retry")).to_be_disabled()
    expect(page.get_by_text("This needs the role operator or admin.").first).to_be_visible()


def test_a_token_is_shown_once_has_its_roles_and_can_be_revoked(lab, console):
    console.goto(f"{lab.url}/tokens")
    console.get_by_label("Name").fill("billing")
    console.get_by_label("viewer").check()
    console.get_by_label("approver").check()
    console.get_by_role("button", name="Create token").click()
    token = console.locator("#new-token").inner_text()
    api = httpx.Client(base_url=lab.url, headers={"authorization": f"Bearer {token}"})
    assert (api.get("/metrics").status_code, api.post("/api/tenants").status_code) == (200, 403)

    console.reload()
    expect(console.get_by_role("row", name="billing")).to_have_count(1)

    console.goto(f"{lab.url}/tokens")
    assert token not in console.content()
    expect(console.get_by_role("row", name="billing")).to_contain_text("approver, viewer")
    console.get_by_role("link", name="Revoke billing").click()
    expect(console.get_by_role("dialog")).to_contain_text("cannot be brought back")
    assert api.get("/metrics").status_code == 200
    console.get_by_role("button", name="Revoke").click()

    expect(console.get_by_text("The token is revoked.")).to_be_visible()
    assert api.get("/metrics").status_code == 401
    console.goto(f"{lab.url}/audit?q=revoke+bill")
    expect(console.locator("tbody tr")).to_have_count(1)
