import csv
import html
import io
import re
from unittest.mock import ANY

from playwright.sync_api import expect

from app.access.roles import Role
from app.saga.operating import batch_runner, batches
from tests.support.background import do
from tests.support.client import unique
from tests.support.faults import Fails, Gate, toy_saga, toy_step
from tests.support.waiting import until


def run_ids(page):
    return re.findall(r'<tr id="row-([\w-]+)"', page.text)


def test_tenants_and_runs_are_found_by_what_people_know(lab):
    wanted = lab.api.order(
        subdomain=unique("gulf-foods"),
        company_name_en="Société Générale & Sons",
        company_name_ar="مُؤسسة الأمل ٢٤",
        owner_name="Sean O’Brien",
        owner_email="sean@gulf.example.org",
        payment="online",
    )
    for tenant in (wanted, lab.api.order(payment="online")):
        lab.api.reaches(tenant, "waiting")
    invoice, browser = lab.api.tenant(wanted)["invoice"], lab.browser("viewer")

    for path in ("/tenants", "/runs"):
        for typed in (
            *(" GULF-fo", "foods", "societe sons", "Générale &", "موسسه", "امل", "الأمل 24", "o'brien", "brien"),
            *("<sean@gulf.example.org>", "example.org", invoice, invoice[-6:], wanted["run_id"], wanted["run_id"][:8]),
        ):
            assert run_ids(browser.get(path, params={"q": typed})) == [wanted["run_id"]], typed
        for typed in ("zzz", "%", "gulf' | 'acme", "\\", "x\0y", "foods acme"):
            assert "Nothing matches" in browser.get(path, params={"q": typed}).text, typed
        assert run_ids(browser.get(path, params={"status": "failed"})) == []


def test_a_list_narrows_and_its_address_follows(lab, either):
    gulf, najd = (lab.api.order(subdomain=unique(name), payment="online") for name in ("gulf", "najd"))
    lab.api.reaches(gulf, "waiting")
    lab.api.reaches(lab.api.act(lab.api.reaches(najd, "waiting"), "compensate"), "compensated")
    rows = either.locator("tbody tr")

    def narrowed(to, query):
        if not either.has_scripts:
            either.get_by_role("button", name="Search").click()
        expect(rows).to_contain_text([to])
        expect(rows).to_have_count(1)
        expect(either).to_have_url(re.compile(query))

    either.goto(f"{lab.url}/tenants")
    either.get_by_role("searchbox").press_sequentially("gulf")
    narrowed("Mail the invoice and await payment", "q=gulf")
    if either.has_scripts:
        expect(either.get_by_role("searchbox")).to_be_focused()
        lab.api.order(subdomain=unique("other"), payment="online")
        lab.api.act(gulf, "pause")
        narrowed("Paused", "q=gulf")  # the stream is of the narrowed list
    either.get_by_role("searchbox").fill("")
    either.get_by_label("Stage").select_option("undone")
    narrowed(najd["subdomain"], "stage=undone")
    either.reload()
    expect(rows).to_have_count(1)
    either.goto(f"{lab.url}/audit")
    either.get_by_role("searchbox").press_sequentially("compensate")
    narrowed(najd["subdomain"], "q=compensate")


def test_one_search_jumps_to_a_tenant_a_run_or_an_invoice(lab, either):
    tenant = lab.api.order(payment="online")
    lab.api.reaches(tenant, "waiting")
    name, run, invoice = tenant["subdomain"], tenant["run_id"], lab.api.tenant(tenant)["invoice"]
    either.goto(lab.url)

    for typed, path in ((name, f"tenants/{name}"), (run[:13], f"runs/{run}"), (invoice, f"invoices/{invoice}")):
        if either.has_scripts:
            either.keyboard.press("/")
        else:
            either.get_by_role("link", name="Search").click()
        expect(either.get_by_label("Find a tenant")).to_be_focused()
        either.keyboard.type(typed)
        either.keyboard.press("Enter")
        if not either.has_scripts:
            either.locator("#found a").first.click()

        either.wait_for_url(f"{lab.url}/{path}")


def test_the_search_dialog_takes_what_is_typed_the_moment_it_opens(lab, page):
    tenant = lab.api.order(payment="online")
    page.context.add_cookies([lab.session_cookie(Role.VIEWER)])
    page.goto(lab.url)
    page.evaluate("htmx.config.defaultSettleDelay = 3_600_000")  # holds open the moment after a swap

    page.keyboard.press("/")
    page.get_by_label("Find a tenant").fill(tenant["subdomain"])

    expect(page.locator("#found")).to_contain_text(tenant["subdomain"], timeout=20_000)


def test_enter_opens_the_first_hit_although_an_early_keystroke_replaces_its_request(lab, console):
    tenant, held = lab.api.order(payment="online"), []
    console.goto(lab.url)
    console.route("**/search?q=*", lambda route: route.continue_() if held else held.append(route))
    types_before_the_dialog_settles = """(name) => {
        const field = () => document.querySelector("#jump input");
        const on = (type, act) => document.addEventListener(type, (e) => e.target.id === "dialog" && act());
        on("htmx:afterSwap", () => {
            field().value = name;
            field().dispatchEvent(new Event("input", { bubbles: true }));
        });
        on("htmx:afterSettle", () => field().form.requestSubmit());
    }"""
    console.evaluate(types_before_the_dialog_settles, tenant["subdomain"])

    console.keyboard.press("/")

    console.wait_for_url(f"{lab.url}/tenants/{tenant['subdomain']}", timeout=20_000)


def test_the_api_lists_tenants_and_runs_a_page_at_a_time(make_lab):
    lab = make_lab()
    tenants = [lab.api.order(company_name_en=name) for name in ("Gulf Foods", "Najd Coffee")]
    saga, viewer = toy_saga(toy_step("A")), lab.client("viewer")
    started = [str(lab.start(saga)) for _ in range(60)]

    first = viewer.get("/api/runs?saga=toy&status=pending")
    second = viewer.get(first.links["next"]["url"])

    assert [run["id"] for page in (first, second) for run in page.json()["items"]] == started[::-1]
    assert "next" not in second.links
    assert first.json()["items"][0] | {"steps": ANY} == lab.api.run(started[-1])
    assert viewer.get("/api/tenants?stage=provisioning&q=najd").json() == {"items": [lab.api.tenant(tenants[1])]}
    assert viewer.get("/api/tenants?stage=active").json() == {"items": []}
    assert "Must be one of" in viewer.get("/api/tenants?stage=live").json()["errors"]["stage"]


def test_a_service_that_pages_through_the_tenants_misses_none_whose_run_begins_meanwhile(make_lab):
    lab = make_lab()
    names, service = [lab.api.order()["subdomain"] for _ in range(51)], lab.client("service")
    lab.api.act(lab.api.act(lab.api.tenant({"subdomain": names[0]}), "pause"), "abandon", reason="Not wanted")

    first = service.get("/api/tenants")
    lab.api.start({"subdomain": names[0]}, "offboard")
    second = service.get(first.links["next"]["url"])

    assert [each["subdomain"] for page in (first, second) for each in page.json()["items"]] == names[::-1]


def test_paging_shows_each_run_once_while_others_are_added(make_lab):
    lab = make_lab()
    saga, browser = toy_saga(toy_step("A")), lab.browser("viewer")
    started = [str(lab.start(saga)) for _ in range(110)]
    seen, path = [], "/runs?status=pending"

    while path:
        page = browser.get(path)
        seen += run_ids(page)
        lab.start(saga)
        path = (found := re.search(r'class="pager"><a class="button" href="(.*?)"', page.text)) and html.unescape(
            found[1]
        )

    assert seen == started[::-1]
    assert browser.get("/runs?after=nonsense_%00").status_code == 200


def test_the_export_opens_in_excel_and_holds_no_formula(make_lab):
    lab = make_lab()
    names = {"company_name_en": '=HYPERLINK("x";1), Inc', "branch_name_en": "@SUM(1)", "owner_name": "-2+3"}
    lab.api.order(company_name_ar="شركة النور", phone="+966501234567", **names)
    lab.api.order(company_name_en="Another")

    exported = lab.browser("viewer").get("/tenants.csv?q=hyperlink")

    assert exported.content.startswith(b"\xef\xbb\xbf")
    [row] = csv.DictReader(io.StringIO(exported.content.decode("utf-8-sig"), newline=""))
    assert {field: row[field] for field in names} == {field: f"'{typed}" for field, typed in names.items()}
    assert (row["company_name_ar"], row["phone"], row["status"]) == ("شركة النور", "'+966501234567", "pending")
    assert len(lab.browser("viewer").get("/runs.csv").text.splitlines()) == 3


def test_a_bulk_retry_is_previewed_paced_and_has_a_result_for_each_run(lab, console):
    fault, gate = Fails(), Gate()
    saga = toy_saga(toy_step("A", fault, gate))
    runs = [lab.api.reaches(lab.start(saga), "failed") for _ in range(8)]
    lab.api.reaches(lab.start(toy_saga(toy_step("A"), name="fine")), "completed")
    fault.mend()
    console.goto(f"{lab.url}/runs")
    console.get_by_label("Tick all").check()
    console.get_by_role("button", name="Retry").click()
    expect(console.get_by_text("Cannot retry a run whose status is completed.")).to_be_visible()
    lab.api.act(runs[-1], "abandon")

    console.get_by_role("button", name="Retry 8 runs").click()

    until(lambda: gate.done == batches.AT_ONCE)
    do(batch_runner.advance_all(lab.engine, lab.tenantry.batch_handlers))
    assert len(lab.sql("SELECT FROM batch_items WHERE state = 'queued'")) == 4
    gate.opened.set()
    expect(console.locator("#results")).to_contain_text("Completed 7")
    expect(console.locator("#items")).to_contain_text("it has changed since the preview")
    assert len(lab.sql("SELECT FROM audit WHERE action = 'retry' AND actor = 'nora'")) == 7


def test_bulk_pause_resume_and_compensate(lab):
    tenants = [lab.api.reaches(lab.api.order(payment="online"), "waiting") for _ in range(2)]
    browser = lab.browser("operator")
    form = {"csrf": browser.csrf, "run": [tenant["id"] for tenant in tenants]}
    assert browser.post("/bulk/compensate", data=form).status_code == 422

    for action, status in (("pause", "paused"), ("resume", "waiting"), ("compensate", "compensated")):
        assert browser.post(f"/bulk/{action}", data=form | {"confirm": "compensate 2"}).status_code == 303
        for tenant in tenants:
            lab.api.reaches(tenant, status)
