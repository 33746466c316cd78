import sqlalchemy as sa

from app.saga.operating import batches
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
