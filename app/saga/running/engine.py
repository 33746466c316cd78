"""The engine, and the transaction in which runs start and move and messages are sent."""

from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Iterable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager, nullcontext
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any, Protocol
from uuid import UUID, uuid4

from sqlalchemy.ext.asyncio import AsyncConnection, AsyncEngine

from app.database.connect import autocommitting
from app.saga import calls
from app.saga.deciding.decide import decide
from app.saga.deciding.events import Event
from app.saga.definition import Saga
from app.saga.errors import Refused
from app.saga.run import Json, Run, StepRun
from app.saga.status import FINAL, RunStatus
from app.saga.storage import audit, checkpoint, failures, outgoing, run_store, tallies
from app.saga.storage.lanes import Lanes

RUN_FINISHED = "tenantry.run-finished"
TIDY = "tenantry.tidy"

# A request that timed out can land after the undo's lookup, so the undo's removals are repeated.
TIDY_AFTER = (timedelta(seconds=15), timedelta(minutes=1), timedelta(minutes=10))

Probe = Callable[[], Awaitable[object]]  # raises Transient while its dependency is down


class Waker(Protocol):
    """Sends wake-ups to workers. They may get lost, since the sweeper finds whatever is due."""

    async def wake(self, run_id: UUID, delay: timedelta = ...) -> None: ...

    async def wake_outbox(self) -> None: ...


class Tracer(Protocol):
    """Receives each finished attempt, to export it as a trace."""

    def attempt_ended(self, run: Run, step: str, recording: calls.Recording, error: str | None) -> None: ...


@dataclass(frozen=True)
class Dependency:
    """A system that steps call, with its health probe and its concurrency limit."""

    title: str
    probe: Probe
    # Waits for a concurrency slot, and holds it. The earliest time goes first.
    place: Callable[[datetime], AbstractAsyncContextManager[object]] = nullcontext
    is_central: bool = True  # the runs of any lane may need it


@dataclass
class Engine:
    """Holds the registered sagas and their dependencies, and opens transactions on runs."""

    db: AsyncEngine
    waker: Waker
    services: Any = None  # handed to each saga's state
    dependencies: Mapping[str, Dependency] = field(default_factory=dict)
    secrets: Sequence[str] = field(default=(), repr=False)  # scrubbed from errors
    finish_topics: Sequence[str] = ()  # where else to announce a final status
    alert_topics: Sequence[str] = ()
    sagas: dict[tuple[str, int], Saga[Any]] = field(default_factory=dict)
    newest: dict[str, int] = field(default_factory=dict)  # the version that a new run gets
    discover: Callable[[AsyncConnection], Awaitable[None]] | None = None  # registers definitions stored since
    tracer: Tracer | None = None
    lanes: Lanes = field(default_factory=Lanes)
    label_of: Callable[[audit.Entry], str] = lambda entry: entry.action  # as the action's button has it

    def register(self, sagas: Iterable[Saga[Any]]) -> None:
        for saga in sagas:
            self.sagas[saga.name, saga.version] = saga
            self.newest[saga.name] = max(saga.version, self.newest.get(saga.name, 0))

    async def learn(self, db: AsyncConnection, run: Run) -> Run:
        """Loads the run's definition if it is unknown, and returns the run.

        Another process may have registered the definition a moment ago.
        """
        if self.discover and not self.knows(run):
            await self.discover(db)
        return run

    def knows(self, run: Run) -> bool:
        return (run.saga, run.version) in self.sagas

    def saga_of(self, run: Run) -> Saga[Any]:
        if not self.knows(run):
            raise Refused(f"This release of Tenantry lacks version {run.version} of {run.saga}.")
        return self.sagas[run.saga, run.version].with_only(run.steps)

    def state_of(self, run: Run) -> Any:
        return self.saga_of(run).state(run, self)

    async def loaded_state_of(self, run: Run) -> Any:
        """Returns the run's state with its memory loaded.

        Resources need that to look up or act, but not to be named.
        """
        state = self.state_of(run)
        await state.load_memory()
        return state

    def title_of(self, saga_name: str, step: str, version: int | None = None) -> str:
        """Returns a step's title, or its name if this release lacks the step."""
        saga = self.sagas.get((saga_name, version or self.newest.get(saga_name, 0)))
        return saga.steps[step].title if saga and step in saga.steps else step

    async def load(self, run_id: UUID) -> Run:
        async with self.db.connect() as db:
            return await self.learn(db, await run_store.load(db, run_id))

    def autocommit_connection(self) -> AsyncConnection:
        """Returns a connection for reads that need not agree with each other."""
        return autocommitting(self.db).connect()

    @asynccontextmanager
    async def snapshot(self) -> AsyncIterator[AsyncConnection]:
        """Opens a read-only transaction for several reads that must agree with each other."""
        async with self.db.connect() as db:
            yield await db.execution_options(isolation_level="REPEATABLE READ", postgresql_readonly=True)

    @asynccontextmanager
    async def transaction(self) -> AsyncIterator["Tx"]:
        async with self.db.begin() as db:
            tx = Tx(self, db)
            yield tx
        for run_id, delay in tx.to_wake.items():
            await self.waker.wake(run_id, delay)
        if tx.published:
            await self.waker.wake_outbox()


@dataclass
class Tx:
    """A transaction of the engine. Lock a parent run before its child, or two transactions can deadlock."""

    engine: Engine
    db: AsyncConnection
    to_wake: dict[UUID, timedelta] = field(default_factory=dict)
    published: bool = False

    async def start(
        self,
        saga_name: str,
        key: str,
        state: Json,
        *,
        subject: str = "",
        parent_id: UUID | None = None,
        version: int | None = None,
        only: Collection[str] | None = None,
        tenant_id: UUID | None = None,
    ) -> tuple[Run, bool]:
        """Starts a version, by default the newest, once for each key. Returns the run, and whether it is new.

        `only` names its steps, where it is not to have them all.
        """
        saga = self.engine.sagas[saga_name, version or self.engine.newest[saga_name]]
        saga = saga if only is None else saga.with_only(only)
        now = await run_store.clock(self.db)
        run = Run(
            id=uuid4(),
            saga=saga.name,
            version=saga.version,
            key=key,
            subject=subject or key,
            parent_id=parent_id,
            state=state,
            steps=dict.fromkeys(saga.steps, StepRun()),
            step=next(iter(saga.steps)),
            as_of=now,
            created_at=now,
            updated_at=now,
            due_at=now,
            tenant_id=tenant_id,
        )
        if (steps := saga.with_parts(saga.state(run, self.engine).has).steps) is not saga.steps:
            run.steps, run.step = dict.fromkeys(steps, StepRun()), next(iter(steps))
        if await run_store.create(self.db, run):
            await run_store.index(self.db, run, saga.searchable)
            await tallies.note(self.db, run, None)
            self.to_wake[run.id] = timedelta()
            return run, True
        existing = await run_store.find(self.db, saga_name, key)
        assert existing is not None  # the insert waited for the winner's commit, and runs are never deleted
        return existing, False

    async def lock(self, run_id: UUID) -> Run:
        return await self.engine.learn(self.db, await run_store.load(self.db, run_id, lock=True))

    async def apply(self, run: Run, event: Event, report: checkpoint.Report | None = None) -> Run:
        """Decides and stores what follows for a run that this transaction has locked."""
        saga = self.engine.saga_of(run)
        decision = decide(saga, run, event)
        after = decision.run
        if not await checkpoint.save(self.db, checkpoint.Checkpoint(run, decision, report)):
            raise RuntimeError(f"Run {run.id} was changed without its lock.")
        if has_consequences(saga, run, after):
            await self._follow_up(saga, run, after)
        return after

    async def publish(
        self,
        topic: str,
        payload: Json,
        run_id: UUID | None = None,
        delay: timedelta = timedelta(),
        *,
        outside: bool = False,
    ) -> outgoing.Message:
        """Stores a message in the outbox.

        With `outside` it goes to the broker, and otherwise to whatever is wired to its topic.
        """
        self.published = True
        calls.begin("broker" if outside else "outbox", f"Publish on {topic}").end("queued")
        return await outgoing.add(self.db, topic, payload, run_id, delay, outside)

    async def publish_many(self, topic: str, payloads: Sequence[Json], run_id: UUID) -> None:
        self.published = True
        calls.begin("outbox", f"Publish {len(payloads):,} on {topic}").end("queued")
        await outgoing.add_many(self.db, topic, payloads, run_id)

    async def alert(self, title: str, cause: str, remedy: str, path: str, run_id: UUID | None = None) -> None:
        """Publishes an alert on each alert topic. `path` is the console's page about it."""
        alert = {"title": title, "cause": cause, "remedy": remedy, "path": path, "run_id": run_id and str(run_id)}
        for topic in self.engine.alert_topics:
            await self.publish(topic, alert, run_id)

    async def _follow_up(self, saga: Saga[Any], before: Run, run: Run) -> None:
        if run.due_at and not run.held:
            self.to_wake[run.id] = run.due_at - run.as_of
        if _words_differ(saga, before, run):
            await run_store.index(self.db, run, saga.searchable)
        if (cause_id := await failures.track(self.db, before, run)) and run.problem:
            title = f"{run.subject} needs a person, at “{saga.steps[run.step].title}”"
            await self.alert(title, run.problem.cause, run.problem.remedy, f"/failures/{cause_id}", run.id)
        if run.status != before.status:
            await tallies.note(self.db, run, before.status)
            if saga.on_status:
                await saga.on_status(self, run)
            if run.status in FINAL:
                await self._finish(run)

    async def _finish(self, run: Run) -> None:
        news = {
            "run_id": str(run.id),
            "parent_id": str(run.parent_id) if run.parent_id else None,
            "saga": run.saga,
            "version": run.version,
            "key": run.key,
            "subject": run.subject,
            "status": run.status,
            "error": run.problem.cause if run.problem else None,
            "finished_at": run.as_of.isoformat(),
        }
        in_code = [RUN_FINISHED] if self.engine.saga_of(run).on_finish else []
        for topic in (*in_code, *self.engine.finish_topics):
            await self.publish(topic, news, run.id)
        if run.status is RunStatus.COMPENSATED:
            attempts = await run_store.attempts_of(self.db, run.id)
            for delay in TIDY_AFTER if any(attempt.in_doubt for attempt in attempts) else ():
                await self.publish(TIDY, {"run_id": str(run.id)}, run.id, delay)


def has_consequences(saga: Saga[Any], before: Run, run: Run) -> bool:
    """Whether a decision calls for more than writing the run and its attempts."""
    recovered = any(step.gave_up and not run.steps[name].gave_up for name, step in before.steps.items())
    return run.status != before.status or not run.held or recovered or _words_differ(saga, before, run)


def _words_differ(saga: Saga[Any], before: Run, run: Run) -> bool:
    return any(run.state.get(key) != before.state.get(key) for key in saga.searchable)
