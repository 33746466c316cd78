"""Visits every page of a console on which `tenantry demo` has run."""

from tests.support.backups import back_up
from tests.support.client import unique


def tour(page, api):
    """Yields a name on each page. It ends signed out."""
    names = ("najd-coffee", "red-sea-dive", "gulf-foods", "atlas", "falcon-print")
    done, unpaid, erp_failed, failed, bounced = (api.tenant({"subdomain": name}) for name in names)
    steps = [
        {"stepName": name, "seq": seq} for name, seq in (("createRealm", 1), ("dns", 2), ("crm", 2), ("notify", 3))
    ]
    api.post("/api/orchestrations", json={"orchestrationName": "tour", "triggerTopic": "tour.start", "steps": steps})
    wish = {"kind": "role-promotion", "subdomain": done["subdomain"], "role": "sales", "reason": "New duties"}
    asked = api.post(
        "/api/access-requests",
        json=wish | {"user_email": done["owner_email"], "requester_email": f"{unique()}@example.com"},
    ).json()
    backups, backup = f"/tenants/{done['subdomain']}/backups", back_up(api, done, reason="Before the audit")["id"]
    paths = {
        "overview": "/",
        "failures": "/failures",
        "tenants": "/tenants",
        "no match": "/tenants?q=zzzz",
        "runs": "/runs",
        "new tenant": "/tenants/new",
        "finished tenant": f"/tenants/{done['subdomain']}",
        "unpaid tenant": f"/tenants/{unpaid['subdomain']}",
        "failed run": f"/runs/{erp_failed['run_id']}",
        "failed step": f"/runs/{bounced['run_id']}/steps/SendNotification",
        "finished step": f"/runs/{done['run_id']}/steps/CreateKeycloakUser",
        "pending step": f"/runs/{unpaid['run_id']}/steps/CreateRealm",
        "compensate": f"/runs/{erp_failed['run_id']}/actions/compensate",
        "correct": f"/runs/{failed['run_id']}/actions/correct",
        "abandon": f"/runs/{failed['run_id']}/actions/abandon",
        "skip": f"/runs/{bounced['run_id']}/actions/skip",
        "mark as paid": f"/runs/{unpaid['run_id']}/actions/mark-paid",
        "bulk preview": "/bulk/compensate?all=1",
        "invoices": "/invoices",
        "invoice": f"/invoices/{done['invoice']}",
        "audit": "/audit",
        "audit with a bad date": "/audit?since=yesterday",
        "tokens": "/tokens",
        "revoke a token": "/tokens/1/revoke",
        "mailbox": "/mailbox",
        "sagas": "/sagas",
        "saga": "/sagas/tour",
        "saga in code": "/sagas/provision-tenant",
        "start a run": "/sagas/tour/start",
        "search": "/search?q=najd",
        "register": "/definitions/new?from=tour",
        "messages": "/messages",
        "why not started": "/messages?q=order-404",
        "requests": "/access",
        "request form": "/access/new?kind=b2b-access",
        "request": f"/access/{asked['id']}",
        "import": "/tenants/import",
        "migrate": "/tenants/migrate",
        "invite": f"/tenants/{done['subdomain']}/invite",
        "drift": f"/tenants/{done['subdomain']}/drift",
        "fleet": "/fleet?state=current",
        "roll-out": "/fleet/roll-out",
        "suspend": f"/tenants/{done['subdomain']}/suspend",
        "suspend many": "/bulk/tenants/suspend?all=1&list=tenants",
        "change": f"/tenants/{done['subdomain']}/change",
        "overrides": f"/tenants/{done['subdomain']}/overrides",
        "single sign-on": f"/tenants/{done['subdomain']}/sso",
        "domain": f"/tenants/{done['subdomain']}/domains",
        "backups": backups,
        "restore": f"/tenants/{done['subdomain']}/restore?backup={backup}&parts=database,realm",
        "export": f"{backups}/{backup}/export",
        "sandbox": f"/tenants/{done['subdomain']}/copy",
        "rotate": f"/tenants/{done['subdomain']}/rotate",
        "approvals": "/approvals",
        "unconfirmed orders": "/signups",
        "status page": done["status_url"],
        "status page with a payment": unpaid["status_url"],
        "adopt": "/tenants/adopt",
        "offboard": f"/tenants/{done['subdomain']}/offboard",
    }

    def visit(path):
        return page.goto(str(api.base_url.join(path)))

    for name, path in paths.items():
        assert visit(path).ok, path
        yield name
    for name, path, link in (("mail", "/mailbox", "tbody a"), ("cause", "/failures", "#open li div a")):
        visit(path)
        visit(page.locator(link).first.get_attribute("href"))
        yield name
    visit(f"/runs/{erp_failed['run_id']}")
    page.get_by_role("link", name="Compensate").click()
    page.get_by_label("to confirm").wait_for()
    yield "dialog"
    visit("/")
    page.keyboard.press("/")
    page.get_by_label("Find a tenant").fill("najd")
    page.locator("#found a").first.wait_for()
    yield "search dialog"
    for name, path, button in (
        ("form with errors", "/tenants/new", "Create tenant"),
        ("batch", f"/bulk/retry?run={failed['run_id']}", "Retry 1 run"),
    ):
        visit(path)
        with page.expect_navigation():
            page.get_by_role("button", name=button).click()
        yield name
    visit("/tenants/import")
    rows = "subdomain,company,owner,email\nnew-one,Müller ³,Nora,nora@example.com\nwww,,,"
    page.get_by_label("file").set_input_files(
        {"name": "a.csv", "mimeType": "text/csv", "buffer": rows.encode("cp1252")}
    )
    with page.expect_navigation():
        page.get_by_role("button", name="Preview").click()
    yield "import preview"
    visit("/batches")
    yield "batches"
    visit("/tenants/nobody")
    yield "error"
    with page.expect_navigation():
        page.get_by_role("button", name="Sign out").click()
    yield "sign in"
