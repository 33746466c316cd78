"""Prometheus metrics. They are read from the database, so any console gives those of all workers."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from litestar import Response, get
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector
from sqlalchemy.ext.asyncio import AsyncConnection

from app.blueprint.model import Blueprint
from app.queries.overview import read_health
from app.saga.operating import batches, stats
from app.saga.status import RunStatus
from app.saga.storage import run_store, tallies
from app.tenants import approvals
from app.tenants.backups import schedule
from app.tenants.fleet import check_results, rollouts
from app.web.http import Req, tenantry_of
from app.web.security import VIEW


@dataclass(eq=False)
class StaticCollector(Collector):
    """A Prometheus collector for metrics that have already been read."""

    metrics: list[Metric]

    def collect(self) -> Iterable[Metric]:
        return self.metrics


@get("/metrics", opt=VIEW, include_in_schema=False)
async def metrics(request: Req) -> Response[bytes]:
    engine = tenantry_of(request).engine
    async with engine.snapshot() as db:
        counts, totals, steps = await tallies.by_status(db), await tallies.moves(db), await stats.of_steps(db)
        today, health = await tallies.moves(db, await run_store.clock(db) - timedelta(days=1)), await read_health(db)
        of_backups = await _backup_metrics(db, engine.services.blueprint) if engine.services.archives else []
        of_the_fleet = await _fleet_metrics(db)
    sagas = sorted({name for name, _ in engine.sagas} | {saga for saga, _ in counts})
    down = {outage.dependency for outage in health.outages}
    moves = CounterMetricFamily("tenantry_run_moves", "Changes of status", labels=["saga", "before", "after"])
    for move in totals:
        moves.add_metric([move.saga, move.before or "new", move.after], move.times)
    found = [
        _gauge("runs", "Runs by status", "saga status", {(s, str(x)): counts[s, x] for s in sagas for x in RunStatus}),
        moves,
        *_step_metrics(steps),
        *_undo_metrics(today),
        *of_backups,
        *of_the_fleet,
        _gauge("breaker_open", "1 while open", "dependency", {(name,): name in down for name in engine.dependencies}),
        _gauge("outbox_age_seconds", "Age of the oldest late message", "", {(): health.outbox.oldest.total_seconds()}),
        _gauge("outbox_messages", "Messages that should have left", "", {(): health.outbox.due}),
        _gauge("workers", "Workers that are alive", "", {(): len(health.workers)}),
    ]
    registry = CollectorRegistry()
    registry.register(StaticCollector(found))
    return Response(generate_latest(registry), headers={"content-type": CONTENT_TYPE_LATEST})


async def _fleet_metrics(db: AsyncConnection) -> list[Metric]:
    checks, latest = await check_results.counts(db), (await batches.listed(db, "", rollouts.KIND)).rows[:1]
    results = await batches.results(db, latest[0].id) if latest else Counter()
    outcomes = [batches.outcome_of(each, results) for each in latest]
    by_state = {(state,): checks[state] for state in check_results.STATES}
    return [
        _gauge("drift_tenants", "Tenants by the result of their last drift check", "state", by_state),
        _gauge(
            "roll_out",
            "1 for the latest roll-out's outcome",
            "outcome",
            {(o,): o in outcomes for o in batches.OUTCOMES},
        ),
        _gauge("roll_out_tenants", "Its tenants by result", "result", {(each,): results[each] for each in results}),
        _gauge("approvals_pending", "Requests that await a second person", "", {(): len(await approvals.waiting(db))}),
    ]


async def _backup_metrics(db: AsyncConnection, blueprint: Blueprint) -> list[Metric]:
    """A failed backup is counted among the runs, by its saga and status."""
    late, oldest = await schedule.Schedule.of(blueprint).late(db), await schedule.oldest_age(db)
    age = oldest.total_seconds() if oldest else float("nan")
    return [
        _gauge("backups_late", "Tenants whose backup is late", "", {(): len(late)}),
        _gauge("backup_age_seconds", "Age of the oldest of the tenants' last backups", "", {(): age}),
    ]


def _step_metrics(steps: list[stats.StepStats]) -> Iterator[Metric]:
    durations: dict[tuple[str, ...], float] = {
        (each.saga, each.step, quantile): seconds
        for each in steps
        for quantile, seconds in (("0.5", each.p50), ("0.95", each.p95))
        if seconds is not None
    }
    yield _gauge("step_duration_seconds", "Duration of recent attempts that succeeded", "saga step quantile", durations)
    performed, retried, exhausted = (
        sum(getattr(s, name) for s in steps) for name in ("performed", "retried", "exhausted")
    )
    yield _rate("retry_rate", "Share of recent steps that met a transient error", retried, performed)
    yield _rate("retry_exhaustion_rate", "Share of those that ran out of attempts", exhausted, retried)


def _undo_metrics(moves: list[tallies.Move]) -> Iterator[Metric]:
    seen: Counter[str] = Counter()
    for move in moves:
        seen[move.after] += move.times
        seen["started"] += move.times if move.before is None else 0
        undoing = (RunStatus.COMPENSATING, RunStatus.COMPENSATION_FAILED)
        turned = move.after in (RunStatus.COMPENSATING, RunStatus.COMPENSATED) and move.before not in undoing
        seen["turned"] += move.times if turned else 0
    undone, stopped = seen[RunStatus.COMPENSATED], seen[RunStatus.COMPENSATION_FAILED]
    yield _rate(
        "undo_trigger_rate", "Undos begun for each run started, in the last day", seen["turned"], seen["started"]
    )
    yield _rate("undo_success_rate", "Share of undos that ended well, in the last day", undone, undone + stopped)


def _rate(name: str, meaning: str, part: int, whole: int) -> Metric:
    return _gauge(name, meaning, "", {(): part / whole if whole else float("nan")})


def _gauge(name: str, meaning: str, labels: str, values: Mapping[Any, float]) -> Metric:
    gauge = GaugeMetricFamily(f"tenantry_{name}", meaning, labels=labels.split())
    for key, value in values.items():
        gauge.add_metric(key, value)
    return gauge
