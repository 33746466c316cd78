"""axe-core on every page, and the main paths by keyboard and without JavaScript. The demo supplies the tenants."""

from contextlib import nullcontext
from pathlib import Path

import pytest
from playwright.sync_api import expect

from app.access.roles import Role
from tests.support.client import unique
from tests.support.faults import Fails
from tests.support.stack import tenantry
from tests.support.tour import tour
from tests.support.waiting import until

AXE = (Path(__file__).parents[1] / "vendor/axe-core/axe.min.js").read_text()
SERIOUS = """axe.run().then(({violations}) => violations
    .filter(each => ["serious", "critical"].includes(each.impact))
    .map(each => `${each.id}: ${each.nodes[0].html} ${each.nodes[0].failureSummary}`))"""


@pytest.fixture(scope="session")
def demo(stack):
    """The demo's tenants, by name. They stay as long as the stack does, because a stack gets the demo only once."""
    ran = tenantry("demo", "--data-dir", stack.folder, timeout=300)
    assert ran.returncode == 0, ran.stderr
    return lambda name: stack.client.tenant({"subdomain": name})


def test_no_page_has_a_serious_problem_or_is_too_wide_for_a_phone(stack, demo, page):
    problems = []
    page.goto(stack.login_link())

    for name in tour(page, stack.client):
        page.evaluate(AXE)
        for scheme, width in (("light", 1280), ("dark", 390)):
            page.emulate_media(color_scheme=scheme)
            page.set_viewport_size({"width": width, "height": 800})
            problems += [f"{name}, {scheme}: {found}" for found in page.evaluate(SERIOUS)]
            if page.evaluate("document.documentElement.scrollWidth > innerWidth"):
                problems.append(f"{name} is wider than {width} px")
        page.set_viewport_size({"width": 1280, "height": 800})

    assert problems == []


def test_each_tenant_of_the_demo_can_be_mended_as_it_says(stack, demo):
    api = stack.client
    assert [demo(name)["status"] for name in ("najd-coffee", "red-sea-dive", "gulf-foods")] == [
        "completed",
        "waiting",
        "failed",
    ]

    api.post("/Subdomain/gulf-foods/retry-erp").raise_for_status()
    atlas = api.act(demo("atlas"), "correct", input={"subdomain": unique()})
    api.act(demo("oasis"), "compensate")
    until(lambda: api.post(f"/api/runs/{demo('falcon-print')['run_id']}/skip").is_success)

    for run in (demo("gulf-foods"), atlas, demo("falcon-print")):
        api.reaches(run, "completed")
    api.reaches(demo("oasis"), "compensated")


def tab_to(page, name):
    for _ in range(60):
        page.keyboard.press("Tab")
        if page.locator(":focus").count() and name in page.locator(":focus").aria_snapshot():
            return
    pytest.fail(f"Tab never reaches {name}")


@pytest.mark.parametrize("scripts", [True, False])
def test_ordering_and_repairing_by_keyboard(lab, browser, scripts):
    context = browser.new_context(java_script_enabled=scripts)
    context.add_cookies([lab.session_cookie(Role.ADMIN)])
    page, name = context.new_page(), unique()
    fault = lab.inject("CreateInvoice", Fails())

    def press(label, stays=False):
        tab_to(page, label)
        with nullcontext() if stays and scripts else page.expect_navigation():
            page.keyboard.press("Enter")

    page.goto(lab.url)
    press("New tenant")
    for label, text in (
        ("Subdomain", name),
        ("Company name", "Acme"),
        ("Owner’s name", "Nora"),
        ("e-mail", "n@example.com"),
    ):
        tab_to(page, label)
        page.keyboard.type(text)
    tab_to(page, "Payment")
    page.keyboard.press("ArrowDown")
    press("Create tenant")
    tenant = lab.api.tenant({"subdomain": name})
    lab.api.reaches(tenant, "failed")
    fault.mend()
    page.reload()
    press('"Retry"', stays=True)
    until(lambda: lab.api.run(tenant)["status"] == "waiting")
    page.reload()
    press("Compensate", stays=True)
    expect(page.get_by_label("to confirm")).to_be_visible()
    tab_to(page, "to confirm")
    page.keyboard.type(name)
    press('button "Compensate"', stays=True)

    expect(page.locator("#last-action")).to_contain_text("Compensate")
    lab.api.reaches(tenant, "compensated")
    context.close()
