"""A run's page says only what is so, and each remedy that it names can be carried out from it."""

import threading

import pytest
from playwright.sync_api import expect

from app.access.roles import Role
from app.saga.errors import Permanent
from jobs import worker
from tests.orchestration.test_brokers import execute, register
from tests.orchestration.test_definitions import http
from tests.support.client import unique
from tests.support.faults import Fails, toy_saga, toy_step
from tests.support.products import Product
from tests.support.receiver import receiver
from tests.web.test_live import waiting_run


@pytest.fixture
def lab(make_lab):
    return make_lab(http_allowed_hosts="127.0.0.1").start_worker()


def open_as_admin(page, lab, path):
    page.context.add_cookies([lab.session_cookie(Role.ADMIN)])
    page.goto(lab.url + path)


def test_a_waiting_run_is_sent_its_signal_with_a_body(lab, either):
    with receiver() as service:
        ship = http("ship", service.url + "/ship/${steps.approve.by}")
        run = lab.api.reaches(execute(lab, register(lab, {"stepName": "approve", "kind": "signal"}, ship)), "waiting")
        either.goto(f"{lab.url}/runs/{run['id']}")

        either.get_by_role("link", name="Send signal").click()
        either.get_by_label("Body").fill("{by: ali}")
        either.get_by_role("button", name="Send signal").click()
        expect(either.locator("#body-note")).to_contain_text("JSON")
        either.get_by_label("Body").fill('{"by": "ali"}')
        either.get_by_role("button", name="Send signal").click()

        expect(either.locator("#history")).to_contain_text("Send signal approve by nora")
        lab.api.reaches(run, "completed")
    assert [path for _, path, *_ in service.calls] == ["/ship/ali"]


def test_an_undo_that_lacks_a_result_is_done_by_hand_and_the_earlier_steps_are_then_undone(lab, console):
    over = threading.Event()
    with receiver([200, lambda _: over.wait() and 200], lambda path: {"id": "r-7"}) as service:
        first, second = (
            http(
                name, url, undo={"method": "DELETE", "url": f"{service.url}/{name}/${{steps.{name}.id}}"}, maxRetries=0
            )
            for name, url in (("reserve", service.url), ("charge", service.url + "/charge/${steps.reserve.id}"))
        )
        try:
            run = lab.api.reaches(
                execute(lab, register(lab, first, second | {"timeoutSeconds": 1})), "compensation_failed"
            )
            console.goto(f"{lab.url}/runs/{run['id']}")
            expect(console.locator("#says")).to_contain_text(f"The effect of POST {service.url}/charge/r-7")

            console.get_by_label("Reason").fill("Refunded in their dashboard")
            console.get_by_role("link", name="I have undone this by hand").click()
            expect(console.get_by_role("dialog").get_by_label("Reason")).to_have_value("Refunded in their dashboard")
            console.get_by_role("button", name="I have undone this by hand").click()

            expect(console.locator("#heading .badge")).to_have_text("Compensated")
            expect(console.locator("#says")).to_contain_text("marked as undone by hand. Tenantry has not checked that.")
            assert [path for method, path, *_ in service.calls if method == "DELETE"] == ["/reserve/r-7"]
        finally:
            over.set()


def test_only_a_failed_undo_that_lies_outside_tenantry_can_be_marked_as_done(lab):
    failed = lab.api.reaches(lab.start(toy_saga(toy_step("A", Fails()))), "failed")
    assert "No undo has failed" in lab.api.act(failed, "mark-undone", expect=409)["detail"]

    lab.inject("CreateInvoice", Fails(on="remove"))
    unpaid = lab.api.reaches(lab.api.order(payment="online"), "waiting")
    lab.api.reaches(lab.api.act(unpaid, "compensate"), "compensation_failed")
    assert "Tenantry’s own records" in lab.api.act(unpaid, "mark-undone", expect=409)["detail"]


def test_an_http_failure_shows_values_and_a_bulk_undo_names_what_it_cannot_take_back(lab, console):
    with receiver([200, 422], lambda path: {"id": "r-7"}) as service:
        steps = http("reserve", f"{service.url}/reserve"), http("charge", service.url + "/${steps.reserve.id}/charge")
        run = lab.api.reaches(execute(lab, register(lab, *steps, onFailure="hold")), "failed")
    unpaid = lab.api.reaches(lab.api.order(payment="online"), "waiting")

    console.goto(f"{lab.url}/bulk/compensate?run={run['id']}&run={unpaid['id']}")

    assert run["error"] == f"POST {service.url}/r-7/charge answered 422."
    expect(console.locator(".caution")).to_contain_text(
        ["Cannot be undone: The step “reserve”", "Cannot be undone: Mail “"]
    )


def test_no_notice_outlives_what_it_says_and_the_focus_stays_on_the_buttons(lab, console):
    fault = Fails()
    run = waiting_run(lab, toy_step("B", fault))
    console.goto(f"{lab.url}/runs/{run}")

    console.get_by_role("button", name="Pause").press("Enter")
    expect(console.get_by_role("button", name="Resume")).to_be_focused()
    lab.api.act(run, "resume")
    expect(console.locator("#last-action")).to_contain_text("Resume, by admin (token)")
    expect(console.locator("main .notice")).to_have_count(0)

    lab.api.act(run, "signals/go")
    console.get_by_role("button", name="Retry").click()
    expect(console.locator("#last-action")).to_contain_text("Retry, by nora")
    expect(console.locator("#heading .badge")).to_have_text("Failed")
    expect(console.locator("main .notice")).to_have_count(0)
    assert fault.done == 2


def test_the_page_says_that_keycloak_is_down_while_a_step_still_waits_for_its_answer(
    make_lab, lab_env, proxy, page, monkeypatch
):
    monkeypatch.setattr(worker, "CHECK_EVERY", 0.2)
    monkeypatch.setattr(worker.breaker, "PROBE_TIMEOUT", 1)
    keycloak = proxy(lab_env["TENANTRY_KEYCLOAK_URL"])
    keycloak.is_frozen = True
    lab = make_lab(keycloak_url=keycloak.url).start_worker()
    tenant = lab.api.order()

    open_as_admin(page, lab, f"/runs/{tenant['run_id']}")

    expect(page.locator("#says")).to_contain_text("Keycloak is down")
    expect(page.locator("#heading .badge")).to_have_text("Dependency down")
    assert lab.api.run(tenant)["status"] == "running"
    keycloak.go_down()


def test_a_steps_page_lists_as_made_only_what_was_made(lab, world, console):
    taken = unique()
    world.send("POST", "", body={"realm": taken})
    clash = lab.api.reaches(lab.api.order(subdomain=taken), "failed")
    lab.api.reaches(lab.api.act(clash, "compensate"), "compensated")
    lab.inject("SendNotification", Fails(Permanent("The mailbox is gone.")), first=True)
    bounced = lab.api.reaches(lab.api.order(), "failed")
    lab.api.reaches(lab.api.act(bounced, "skip"), "completed")

    for run, step, what in ((clash, "CreateRealm", f"Realm {taken}"), (bounced, "SendNotification", "Mail “Welcome")):
        console.goto(f"{lab.url}/runs/{run['id']}/steps/{step}")
        expect(console.locator("#not-made")).to_contain_text(what)
        expect(console.locator("#made")).not_to_contain_text(what)
    console.goto(lab.url)
    expect(console.locator("#attention")).to_contain_text(f"The owner of {bounced['subject']} got no welcome mail")


def test_a_closed_cell_is_not_called_full_and_an_undone_offboarding_leaves_a_suspension(
    deploy, cells_file, tmp_path, page
):
    product = Product(tmp_path, "")
    lab = deploy(product, cells=cells_file(main={"capacity": 1}, more={"capacity": 0}))
    tenant = lab.api.does("suspend", lab.api.provision())
    waiting = lab.api.reaches(lab.api.order(cell="main"), "waiting")
    leaving = lab.api.reaches(lab.api.start(tenant, "offboard"), "waiting")
    lab = deploy(product, cells=cells_file(main={"capacity": 5, "open": False}, more={"capacity": 0}))

    open_as_admin(page, lab, f"/runs/{waiting['id']}")
    expect(page.locator("#says")).to_contain_text("That cell is closed to new tenants.")
    page.get_by_role("link", name="Abandon").click()
    expect(page.get_by_role("dialog")).to_contain_text(
        "keeps its subdomain and all that was made"
    )  # It has no invoice.
    for path in (f"/runs/{leaving['id']}/actions/compensate", f"/bulk/compensate?run={leaving['id']}"):
        page.goto(lab.url + path)
        expect(page.locator("main")).to_contain_text("still suspended, so its people cannot sign in")
