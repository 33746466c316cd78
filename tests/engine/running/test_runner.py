import signal
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta
from itertools import pairwise

import pytest
import redis

from app.saga.definition import OnFailure, Retry, Wait
from app.saga.delivery import inbox
from app.saga.errors import Transient
from app.saga.storage.outgoing import Message
from tests.support.background import do
from tests.support.faults import Effect, Fails, Gate, toy_saga, toy_step
from tests.support.lab import QUICK
from tests.support.waiting import until

HICCUP = Transient("It hiccuped.")
GO = Wait("go", "the go-ahead", lambda state: timedelta(days=1), read=lambda payload: payload)


def outcomes(step):
    return [attempt["outcome"] for attempt in step["attempts"]]


def test_racing_starts_of_one_saga_id_make_one_run(lab):
    effect = Effect()
    saga = toy_saga(toy_step("A", effect))

    with ThreadPoolExecutor(20) as pool:
        [run] = set(pool.map(lambda _: lab.start(saga, key="order-1"), range(20)))

    lab.api.reaches(run, "completed")
    assert effect.done == 1


def test_a_transient_error_is_retried_after_a_growing_delay(lab):
    retry = Retry(attempts=4, first_delay=timedelta(milliseconds=100))
    run = lab.start(toy_saga(toy_step("A", Fails(HICCUP, times=3), retry=retry)))

    [step] = lab.api.reaches(run, "completed")["steps"]

    assert [attempt["error"] for attempt in step["attempts"]] == ["It hiccuped."] * 3 + [None]
    for number, (failed, then) in enumerate(pairwise(step["attempts"])):
        gap = datetime.fromisoformat(then["started_at"]) - datetime.fromisoformat(failed["started_at"])
        assert gap >= retry.first_delay * 2**number * 0.75


def test_a_permanent_error_is_not_retried_and_a_retry_goes_on_from_that_step(lab):
    first, broken = Effect(), Fails()
    run = lab.start(toy_saga(toy_step("A", first), toy_step("B", broken)))

    assert lab.api.reaches(run, "failed")["error"] == "The disk is full."
    broken.mend()
    lab.api.act(run, "retry")

    lab.api.reaches(run, "completed")
    assert (first.done, broken.done) == (1, 2)


def test_an_unexpected_error_is_stored_without_secrets(lab):
    run = lab.start(toy_saga(toy_step("A", Fails(KeyError(f"\0 {lab.settings.secret_key}")), retry=QUICK)))

    assert "unexpected KeyError" in lab.api.reaches(run, "failed")["error"]
    assert lab.settings.secret_key not in str(lab.sql("SELECT steps::text, error::text FROM runs, attempts"))


def test_a_saga_may_undo_itself_when_retries_run_out(lab):
    log, ended = [], []

    async def on_finish(state):
        ended.append(state.run.status)

    steps = [toy_step(name, Effect(log, name)) for name in "AB"]
    failing = toy_step("C", Effect(log, "C"), Fails(HICCUP), retry=QUICK)
    run = lab.start(toy_saga(*steps, failing, toy_step("D"), on_failure=OnFailure.UNDO, on_finish=on_finish))

    assert lab.api.reaches(run, "compensated")["error"] == "It hiccuped."
    assert log == ["do A", "do B", "do C", "do C", "do C", "undo C", "undo B", "undo A"]
    assert until(lambda: ended) == ["compensated"]


def test_a_step_that_takes_too_long_is_stopped(lab):
    run = lab.start(toy_saga(toy_step("A", Gate(), timeout=timedelta(milliseconds=50), retry=QUICK)))

    assert lab.api.reaches(run, "failed")["error"] == "The step did not finish within 0.05 s."


def test_a_saga_that_takes_too_long_is_stopped(lab):
    endless = Retry(attempts=1000, first_delay=timedelta(milliseconds=20))
    run = lab.start(toy_saga(toy_step("A", Fails(HICCUP), retry=endless), timeout=timedelta(milliseconds=200)))

    assert "time limit" in lab.api.reaches(run, "failed")["error"]


def test_a_waiting_run_holds_no_worker_and_a_signal_wakes_it(lab):
    run = lab.start(toy_saga(toy_step("A", wait=GO), toy_step("B")))
    lab.api.reaches(run, "waiting")
    assert lab.sql("SELECT held FROM runs") == [{"held": False}]

    lab.api.act(run, "signals/other", expect=409)
    lab.api.act(run, "signals/go", colour="green")

    assert outcomes(lab.api.reaches(run, "completed")["steps"][0]) == ["succeeded"]
    assert do(lab.engine.load(run)).state == {"colour": "green"}
    lab.api.act(run, "signals/go", expect=409)


def test_a_signal_that_comes_before_its_wait_counts(lab):
    gate = Gate()
    run = lab.start(toy_saga(toy_step("A", gate), toy_step("B", wait=GO)))
    assert gate.reached.wait(60)

    lab.api.act(run, "signals/go")
    gate.opened.set()

    lab.api.reaches(run, "completed")


def test_a_late_signal_revives_a_run_whose_wait_timed_out(lab):
    run = lab.start(toy_saga(toy_step("A", wait=Wait("go", "the go-ahead", lambda state: timedelta(milliseconds=50)))))
    assert lab.api.reaches(run, "failed")["error"] == "The wait for the go-ahead timed out."

    lab.api.act(run, "signals/go")

    lab.api.reaches(run, "completed")


def test_parallel_steps_overlap_and_are_undone_once_all_have_ended(lab):
    log, gate = [], Gate()
    group = (toy_step("Slow", gate, Effect(log, "slow")), toy_step("Broken", Fails()))
    run = lab.start(toy_saga(toy_step("A", Effect(log, "A")), group, on_failure=OnFailure.UNDO))

    until(lambda: lab.api.step(run, "Broken")["status"] == "failed")
    assert lab.api.step(run, "Slow")["status"] == "running"
    gate.opened.set()

    assert {step["status"] for step in lab.api.reaches(run, "compensated")["steps"]} == {"undone"}
    assert log == ["do A", "do slow", "undo slow", "undo A"]


def test_a_message_takes_effect_once(lab):
    seen = []

    async def handler(tx, payload):
        seen.append(payload)
        return inbox.Receipt("Seen.")

    with ThreadPoolExecutor(5) as pool:
        list(pool.map(lambda _: do(inbox.route_to(lab.engine, handler)(Message("m-1", "topic", {"n": 1}))), range(5)))

    assert seen == [{"n": 1}]


def test_flushing_redis_loses_nothing(make_lab):
    lab = make_lab()
    run = lab.start(toy_saga(toy_step("A")))
    queue = redis.Redis.from_url(lab.settings.redis_url)
    assert queue.dbsize() > 0

    queue.flushdb()
    lab.start_worker()

    lab.api.reaches(run, "completed")


def test_a_run_keeps_its_version_and_a_worker_without_it_leaves_it_alone(lab):
    old, new = Effect(), Effect()
    first = toy_saga(toy_step("A", wait=GO), toy_step("Old", old))
    run = lab.start(first)
    lab.api.reaches(run, "waiting")
    lab.stop_workers()
    lab.api.act(run, "signals/go")
    del lab.engine.sagas["toy", 1]

    later = lab.start(toy_saga(toy_step("New", new), version=2))
    lab.start_worker().api.reaches(later, "completed")

    assert lab.api.run(run)["status"] == "pending"
    assert "No running worker has version 1 of toy" in lab.browser("viewer").get(f"/runs/{run}").text
    lab.engine.register([first])
    assert lab.api.reaches(run, "completed")["version"] == 1
    assert (old.done, new.done) == (1, 1)


def test_sigterm_hands_a_run_back_at_no_cost(make_lab):
    lab = make_lab()
    worker = lab.spawn_worker("hang", "CreateInvoice")
    tenant = lab.api.order(payment="online")
    until(lambda: lab.api.step(tenant, "CreateInvoice")["status"] == "running")

    worker.send_signal(signal.SIGTERM)

    assert worker.wait(60) == 0
    assert lab.sql("SELECT held, due_at <= now() AS due FROM runs") == [{"held": False, "due": True}]
    assert do(lab.engine.load(tenant["run_id"])).current.tries == 0
    lab.start_worker().api.reaches(tenant, "waiting")
    assert outcomes(lab.api.step(tenant, "CreateInvoice")) == ["released", "succeeded"]


def test_a_killed_workers_run_goes_on_when_its_lease_ends(make_lab):
    lab = make_lab()
    tenant = lab.api.order(payment="online")
    assert lab.spawn_worker("kill", "CreateInvoice").wait(60) == -signal.SIGKILL
    assert lab.sql("SELECT due_at - now() <= '10 s' AS soon FROM runs") == [{"soon": True}]

    lab.start_worker().api.reaches(tenant, "waiting")

    assert outcomes(lab.api.step(tenant, "CreateInvoice")) == ["lost", "succeeded"]
    assert lab.api.tenant(tenant)["invoice"].endswith("-000001")


@pytest.mark.only("faults")
def test_a_step_that_kills_its_worker_every_time_ends_as_failed(make_lab):
    lab = make_lab()
    tenant = lab.api.order()

    for _ in range(Retry().attempts):
        assert lab.spawn_worker("kill", "CreateBusinessOwner").wait(60) == -signal.SIGKILL
        lab.end_leases()

    assert "worker stopped answering" in lab.start_worker().api.reaches(tenant, "failed")["error"]
    assert lab.sql("SELECT FROM owners") == []


def test_a_worker_that_lost_its_lease_cannot_commit(lab):
    slow, after = Gate(), Effect()
    run = lab.start(toy_saga(toy_step("A", slow), toy_step("B", after)))
    assert slow.reached.wait(60)

    until(lambda: lab.end_leases() or slow.done > 1)
    slow.opened.set()

    assert outcomes(lab.api.reaches(run, "completed")["steps"][0]).count("succeeded") == 1
    assert after.done == 1
