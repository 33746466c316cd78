from datetime import timedelta

import sqlalchemy as sa
from playwright.sync_api import expect

from app.saga.definition import Wait
from app.saga.operating import batch_runner, batches
from app.saga.operating.actions import Request
from tests.support.background import do
from tests.support.faults import Fails, Gate, toy_saga, toy_step
from tests.support.waiting import until


def carry_out(lab, before_each, labels):
    """A batch that starts a run for each label. Returns its id when it has ended."""

    async def handler(tx, item, request):
        run, _ = await tx.start("toy", item["label"], {})
        await before_each(tx, item["label"])
        return run.id

    async def create():
        async with lab.tenantry.db.begin() as db:
            return await batches.create(
                db, "toys", "Toys", [(each, {"label": each}) for each in labels], Request("nora")
            )

    lab.engine.register([toy_saga(toy_step("A"))])
    lab.tenantry.batch_handlers["toys"] = handler
    batch_id = do(create())
    until(lambda: lab.sql("SELECT FROM batches WHERE finished_at IS NOT NULL"))
    return batch_id


def runs(lab):
    return [(row["key"], row["status"]) for row in lab.sql("SELECT key, status FROM runs ORDER BY key")]


def test_an_item_that_meets_an_unexpected_error_says_so_and_the_rest_go_on(lab):
    async def breaks(tx, label):
        if label == "python":
            raise ValueError(f"no use for {lab.settings.secret_key}")
        if label == "sql":
            await tx.db.execute(sa.text("SELECT 1 / 0"))

    batch_id = carry_out(lab, breaks, ["python", "sql", "sound"])

    assert runs(lab) == [("sound", "completed")]
    page = lab.browser("viewer").get(f"/batches/{batch_id}").text
    assert "unexpected ValueError: no use for [secret]" in page
    assert "division by zero" in page


def test_an_item_whose_connection_is_cut_is_taken_up_again(lab):
    cuts = ["SELECT pg_terminate_backend(pg_backend_pid())"]

    async def cuts_once(tx, label):
        if cuts:
            await tx.db.execute(sa.text(cuts.pop()))

    carry_out(lab, cuts_once, ["only"])

    assert (cuts, runs(lab)) == ([], [("only", "completed")])


def test_a_large_import_does_not_delay_a_retry(lab):
    fault = Fails(times=1)
    failed = lab.api.reaches(lab.start(toy_saga(toy_step("A", fault))), "failed")
    gate = lab.inject("CreateBusinessOwner", Gate())
    rows = "".join(f"big-{n},Company,Owner,owner@example.com\n" for n in range(2000))
    lab.api.post("/api/tenants/import", content="subdomain,company,owner,email\n" + rows).raise_for_status()
    until(lambda: gate.done == batches.AT_ONCE)

    lab.api.reaches(lab.api.act(failed, "retry"), "completed")

    assert len(lab.sql("SELECT FROM tenants")) == batches.AT_ONCE


def test_a_batch_is_as_good_as_its_results_and_they_stay_as_they_were(lab, console):
    faults = Fails(), Fails()
    runs = [
        lab.api.reaches(lab.start(toy_saga(toy_step("A", fault), name=f"toy-{n}")), "failed")
        for n, fault in enumerate(faults)
    ]

    def retry_all(outcome):
        console.goto(f"{lab.url}/runs?status=failed")
        console.get_by_label("Tick all").check()
        console.get_by_role("button", name="Retry").click()
        console.get_by_role("dialog").get_by_role("button", name="Retry").click()
        expect(console.locator("#heading .badge")).to_have_text(outcome)
        return console.url

    first = retry_all("Failed")
    faults[0].mend()
    retry_all("Incomplete")
    faults[1].mend()
    retry_all("Completed")

    assert [lab.api.run(run)["status"] for run in runs] == ["completed"] * 2
    console.goto(first)
    expect(console.locator("#results")).to_have_text("All 2 Failed 2", use_inner_text=True)
    expect(console.locator("#item-0")).to_contain_text("The disk is full.")
    expect(console.locator("#item-0 .since")).to_contain_text("is now: Completed")
    console.goto(f"{lab.url}/batches")
    expect(console.locator("tbody .badge")).to_have_text(["Completed", "Incomplete", "Failed"])

    lab.sql("UPDATE batch_items SET result = NULL, note = ''")  # as an earlier release left them
    console.goto(first)
    expect(console.locator("#results")).to_have_text("All 2 Completed 2", use_inner_text=True)


def test_an_item_has_no_result_while_its_run_waits_for_another_system(lab):
    answer = Wait("answer", "the answer", lambda state: timedelta(minutes=30))
    saga = toy_saga(toy_step("A", Fails(times=1)), toy_step("B", wait=answer), toy_step("C", Fails()))
    run, browser = lab.api.reaches(lab.start(saga), "failed"), lab.browser("operator")
    browser.post("/bulk/retry", data={"csrf": browser.csrf, "run": run["id"]})
    until(lambda: lab.api.run(run)["status"] == "waiting")
    do(batch_runner.advance_all(lab.engine, lab.tenantry.batch_handlers))

    lab.api.act(run, "signals/answer")

    until(lambda: lab.sql("SELECT FROM batches WHERE finished_at IS NOT NULL"))
    assert lab.sql("SELECT result FROM batch_items") == [{"result": "failed"}]
