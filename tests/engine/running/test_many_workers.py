import asyncio
import threading
from collections import Counter
from dataclasses import replace
from datetime import UTC, datetime, timedelta

from app.messaging.limits import PrioritySemaphore
from app.saga.errors import NotYet
from app.saga.storage import checkpoint, pruning
from tests.orchestration.test_brokers import execute, register
from tests.support.background import do
from tests.support.faults import Effect, Gate, toy_saga, toy_step
from tests.support.receiver import receiver
from tests.support.waiting import until


class AtKeycloak(Gate):
    needs = ("keycloak",)


def test_three_workers_share_the_load_and_call_each_step_once(make_lab):
    lab, go = make_lab(http_allowed_hosts="127.0.0.1", worker_concurrency=2), threading.Event()
    with receiver(answer=lambda path: go.wait(120)) as service:
        name = register(lab, *({"stepName": step, "kind": "http", "do": {"url": service.url}} for step in "abc"))
        for _ in range(3):
            lab.spawn_worker()
        until(lambda: len(lab.sql("SELECT FROM workers")) == 3)

        flows = [execute(lab, name) for _ in range(30)]

        until(lambda: len(service.calls) == 6)  # two for each worker: it takes all three
        go.set()
        for flow in flows:
            lab.api.reaches(flow, "completed")
    keys = Counter(headers["idempotency-key"] for _, _, headers, *_ in service.calls)
    assert (len(keys), set(keys.values())) == (90, {1})


def test_the_limit_for_a_dependency_holds_across_workers(make_lab):
    gate = AtKeycloak()
    saga = toy_saga(toy_step("A", gate))
    labs = [make_lab(keycloak_limit=3, worker_concurrency=3).start_worker() for _ in range(2)]
    for lab in labs:
        lab.engine.register([saga])
    runs = [labs[0].start(saga) for _ in range(6)]

    until(lambda: len(labs[0].sql("SELECT FROM runs WHERE held AND revision > 1")) == 6)  # each has renewed its lease

    assert gate.done == 3
    gate.opened.set()
    for run in runs:
        labs[0].api.reaches(run, "completed")


def test_the_oldest_run_gets_the_next_place(make_lab):
    lab, log = make_lab(keycloak_limit=1), []
    late, busy = Gate(), AtKeycloak()

    def start(name, *before):
        call = AtKeycloak()
        call.log, call.name = log, name
        call.opened.set()
        return lab.start(toy_saga(*before, toy_step("Call", call), name=name))

    def waits(run):
        revision = "SELECT revision FROM runs WHERE id = $1 AND held AND step = 'Call'"
        seen = until(lambda: lab.sql(revision, run))
        until(lambda: lab.sql(revision, run) != seen)  # it has renewed its lease

    old = start("old", toy_step("Late", late))
    lab.start(toy_saga(toy_step("Busy", busy)))
    lab.start_worker()
    assert busy.reached.wait(60)
    waits(young := start("young"))
    late.opened.set()
    waits(old)

    busy.opened.set()

    lab.api.reaches(young, "completed")
    assert log == ["do old", "do young"]


def test_older_runs_with_long_steps_leave_turns_for_a_new_one(make_lab):
    class Endless(Effect):
        needs = ("keycloak",)

        async def ensure(self):
            await super().ensure()
            await asyncio.sleep(0.1)
            raise NotYet((self.done, 1_000_000), at_once=True)

    lab, long_steps, call = make_lab(keycloak_limit=1).start_worker(), [Endless() for _ in range(5)], AtKeycloak()
    for number, each in enumerate(long_steps):
        lab.start(toy_saga(toy_step("Long", each), name=f"long-{number}"))
    until(lambda: all(each.done for each in long_steps))
    call.opened.set()

    lab.api.reaches(lab.start(toy_saga(toy_step("Call", call))), "completed")

    assert call.done == 1


def test_no_step_starts_before_its_predecessor_is_committed(lab):
    seen = []

    class Looks(Effect):
        async def ensure(self):
            async with lab.tenantry.db.connect() as db:
                query = f"SELECT count(*) FROM attempts WHERE run_id = '{self.name}' AND ending = 'succeeded'"
                seen.append((self.log, (await db.exec_driver_sql(query)).scalar()))
            return {}

    steps = [replace(toy_step(f"S{n}"), wants=lambda state, n=n: [Looks(n, state.run.id)]) for n in range(5)]

    for run in [lab.start(toy_saga(*steps)) for _ in range(20)]:
        lab.api.reaches(run, "completed")

    assert Counter(seen) == {(n, n): 20 for n in range(5)}


def test_a_shared_commit_whose_answer_is_lost_counts_once(lab, monkeypatch):
    save, effects = checkpoint.SharedCommits.save, [Effect() for _ in range(6)]

    committed = []

    async def unanswered(self, one):
        committed.append(await save(self, one))

    monkeypatch.setattr(checkpoint.SharedCommits, "save", unanswered)

    run = lab.api.reaches(
        lab.start(toy_saga(*(toy_step(f"S{n}", each) for n, each in enumerate(effects)))), "completed"
    )

    assert [len(step["attempts"]) for step in run["steps"]] == [each.done for each in effects] == [1] * 6
    assert any(committed)


def test_shared_commits_go_on_after_their_connection_is_cut(lab):
    saga = toy_saga(toy_step("A"), toy_step("B"))
    theirs = "FROM pg_stat_activity WHERE datname = current_database() AND query LIKE '%WITH given AS%'"
    theirs += " AND pid <> pg_backend_pid()"
    lab.api.reaches(lab.start(saga), "completed")
    assert lab.sql(f"SELECT pg_terminate_backend(pid, 5000) {theirs}")

    run = lab.api.reaches(lab.start(saga), "completed")

    assert [len(step["attempts"]) for step in run["steps"]] == [1, 1]
    assert lab.sql(f"SELECT {theirs}")


def test_old_details_are_pruned_and_the_audit_log_and_invoices_stay(lab):
    old, unfinished = (lab.api.reaches(lab.api.order(payment="online"), "waiting") for _ in range(2))
    lab.api.reaches(lab.api.act(old, "compensate"), "compensated")
    lab.sql(
        "UPDATE runs SET created_at = created_at - interval '91 days', finished_at = finished_at - interval '91 days'"
    )
    recent = lab.api.reaches(lab.start(toy_saga(toy_step("A"))), "completed")

    do(pruning.prune(lab.tenantry.db, timedelta(days=lab.settings.keep_details_days)))

    assert {str(row["run_id"]) for row in lab.sql("SELECT run_id FROM attempts")} == {unfinished["id"], recent["id"]}
    assert (len(lab.sql("SELECT FROM invoices")), len(lab.sql("SELECT FROM audit WHERE run_id IS NOT NULL"))) == (2, 3)
    browser = lab.browser("viewer")
    assert "Undone" in browser.get(f"/runs/{old['id']}").text
    assert "no longer kept" in browser.get(f"/runs/{old['id']}/steps/CreateInvoice").text


def test_a_step_that_is_cancelled_in_the_queue_loses_no_place():
    async def use(name, gate):
        async with queue.slot(datetime.now(UTC)):
            entered.append(name)
            await gate.wait()

    async def play():
        gate = asyncio.Event()
        tasks = {name: asyncio.create_task(use(name, gate)) for name in ("first", "waiting", "admitted", "last")}
        await asyncio.sleep(0)
        tasks["waiting"].cancel()
        gate.set()
        await asyncio.sleep(0)
        tasks["admitted"].cancel()  # it has been given the place, and has not woken yet
        await asyncio.wait(tasks.values(), timeout=60)

    queue, entered = PrioritySemaphore(1), []

    do(play())

    assert entered == ["first", "last"]
