"""Access that was granted ends when it should, whatever people do in between."""

import httpx
from playwright.sync_api import expect

from app.access.roles import Principal, Role
from app.access.sessions import csrf_token
from app.local.mailbox import NO_SUCH_DOMAIN
from tests.support.background import do
from tests.support.client import an_address, unique
from tests.support.faults import Fails
from tests.support.sign_in import PASSWORD, edit_own_address
from tests.support.waiting import until


def grant(lab, tenant, email, status, **wish):
    request = lab.client("operator").ask_for(tenant, email, **wish)
    return lab.api.request_becomes(lab.api.answer(request, "approve"), status)


def run_of(lab, request):
    return str(until(lambda: lab.sql("SELECT id FROM runs WHERE key = $1", request))[0]["id"])


def test_nobody_is_promoted_on_an_address_that_they_only_claim(lab, world):
    tenant, own, claimed = lab.api.provision(), an_address(), an_address()
    name = tenant["subdomain"]
    clerk = world.add_user(name, own, firstName="A", lastName="Clerk", emailVerified=True)
    world.set_password(name, own, PASSWORD)
    assert edit_own_address(world, name, own, claimed) == claimed

    refused = grant(lab, tenant, claimed, "CANCELLED")

    assert "nobody has verified it" in lab.api.run(run_of(lab, refused))["error"]
    assert world.roles_of(name, clerk) == set()
    world.change_address(name, claimed, claimed, verified=True)
    grant(lab, tenant, claimed, "PROVISIONED")
    assert world.roles_of(name, clerk) == {"sales"}


def test_a_revocation_finds_what_was_granted_and_nothing_else(lab, world):
    tenant, staying, leaving, guest = lab.api.provision(), an_address(), an_address(), an_address()
    name = tenant["subdomain"]
    clerk, leaver = world.add_user(name, staying), world.add_user(name, leaving)
    requests = [grant(lab, tenant, email, "PROVISIONED") for email in (staying, leaving)]
    requests.append(grant(lab, tenant, guest, "GRANTED", guest=True))
    role, guest_id = world.get(name, "roles/sales"), world.user(name, guest)["id"]
    world.send("DELETE", name, f"users/{leaver}")
    successor = world.add_user(name, leaving)
    world.send("POST", name, f"users/{successor}/role-mappings/realm", [role])
    world.change(name, f"roles-by-id/{role['id']}", name="seller")
    world.change(name, f"users/{guest_id}", email=an_address(), attributes={})
    world.send("PUT", name, body={"attributes": {"another.tool": "1"}})

    for request in requests:
        lab.api.request_becomes(lab.api.answer(request, "revoke"), "CANCELLED")

    assert (world.roles_of(name, clerk), world.roles_of(name, successor)) == (set(), {"seller"})
    assert guest_id not in [user["id"] for user in world.get(name, "users")]


def test_abandoning_a_grant_withdraws_it(lab, world):
    tenant, guest, operator = lab.api.provision(), f"{unique()}@{NO_SUCH_DOMAIN}", lab.client("operator")
    lab.inject("b2b-access/GrantRole", Fails(times=1, on="remove"))
    request = lab.api.answer(operator.ask_for(tenant, guest, guest=True), "approve")
    run = lab.api.reaches(run_of(lab, request), "retrying")
    lab.api.act(run, "pause")
    assert world.roles_of(tenant["subdomain"], world.user(tenant["subdomain"], guest)["id"]) == {"sales"}

    operator.act(run, "abandon")

    until(lambda: lab.api.run(run)["status"] == "compensation_failed")
    assert "would stay in force" in operator.act(run, "abandon", 409)["detail"]
    operator.act(run, "retry")
    lab.api.request_becomes(request, "CANCELLED")
    assert world.user(tenant["subdomain"], guest) is None


def test_requests_end_with_their_tenant(lab):
    tenant, operator = lab.api.provision(), lab.client("operator")
    granted = grant(lab, tenant, an_address(), "GRANTED", guest=True)
    undecided = operator.ask_for(tenant, an_address(), guest=True)
    lab.api.does("suspend", tenant)
    assert lab.api.post(f"/api/access-requests/{undecided}/approve").json()["detail"] == "This tenant is suspended."
    run = lab.api.reaches(lab.api.start(tenant, "offboard"), "waiting")

    wish = {"kind": "b2b-access", "subdomain": tenant["subdomain"], "user_name": "Guest", "ends_on": "2999-01-01"}
    wish |= {"reason": "Audit", "user_email": an_address(), "requester_email": an_address()}
    assert list(operator.post("/api/access-requests", json=wish).json()["errors"]) == ["subdomain"]
    lab.api.answer(undecided, "approve", 409)
    lab.api.act(run, "signals/delete-now")

    for request in (granted, undecided):
        lab.api.request_becomes(request, "CANCELLED")


def test_self_approval_goes_by_who_someone_is_and_not_by_their_name(lab):
    def post(name, person_id, path, **form):
        cookie = do(lab.tenantry.sessions.open(Principal(name, frozenset({Role.APPROVER}), person_id)))
        headers = {"cookie": f"tenantry_session_{lab.port}={cookie}"}
        return httpx.post(lab.url + path, data=form | {"csrf": csrf_token(cookie)}, headers=headers)

    tenant = lab.api.provision()
    wish = {"kind": "role-promotion", "subdomain": tenant["subdomain"], "role": "sales", "reason": "New duties"}
    wish |= {"user_email": tenant["owner_email"], "requester_email": an_address()}
    page = post("nora", "id-1", "/access/new", **wish).headers["location"]
    request = lab.api.request_becomes(page.rpartition("/")[2], "APPROVAL_REQUESTED")

    assert "Nobody%20can%20approve" in post("nora.haddad", "id-1", f"{page}/approve").headers["set-cookie"]
    post("nora", "id-2", f"{page}/approve")

    lab.api.request_becomes(request, "PROVISIONED")


def test_requests_say_what_is_really_so(lab, world, console):
    tenant, clerk, guest = lab.api.provision(), an_address(), an_address()
    name = tenant["subdomain"]
    console.goto(f"{lab.url}/access/new")
    typed = {"subdomain": name, "user_email": clerk, "requester_email": an_address(), "reason": "Duties"}
    for field, text in typed.items():
        console.locator(f"#{field}").fill(text)
    console.get_by_label("Role").select_option("sales")
    console.get_by_role("button", name="Send the request").click()
    expect(console.locator("#user_email-note")).to_contain_text(f"{clerk} has no account in {name}.")

    account = world.add_user(name, clerk, "/sales")
    as_guest = typed | {"kind": "b2b-access", "user_name": "Guest", "ends_on": "2999-01-01"}
    assert (
        "already has an account" in lab.api.post("/api/access-requests", json=as_guest).json()["errors"]["user_email"]
    )
    console.goto(f"{lab.url}/access/{grant(lab, tenant, clerk, 'PROVISIONED')}")
    console.get_by_role("button", name="Revoke").click()
    expect(console.locator("#remains")).to_contain_text("kept the role sales, through the group /sales")
    expect(console.locator("#heading .badge")).to_have_text("Cancelled")
    expect(console.locator("main")).not_to_contain_text("Taken back")
    assert world.roles_of(name, account) == {"sales"}

    visit = grant(lab, tenant, guest, "GRANTED", guest=True)
    granted = grant(lab, tenant, guest, "PROVISIONED", role="accountant")
    undecided = lab.api.ask_for(tenant, guest, "tenant-admin")
    lab.api.answer(visit, "revoke")
    for request in (visit, granted, undecided):
        lab.api.request_becomes(request, "CANCELLED")
    console.goto(f"{lab.url}/tenants/{name}")
    expect(console.locator("#grants")).to_contain_text("None is requested or in force.")
    audited = lab.api.get("/api/audit", params={"tenant": name}).json()["items"]
    assert {"request-access", "approve", "revoke"} <= {each["action"] for each in audited}
