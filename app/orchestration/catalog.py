"""Registered definitions. Each version is kept for good, so that a run can end on the one that it began with."""

import json
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import partial
from typing import Any

import sqlalchemy as sa
import structlog
from sqlalchemy.dialects.postgresql import JSONB
from sqlalchemy.ext.asyncio import AsyncConnection

from app.database.connect import advisory_lock
from app.database.schema import auto_timestamp, metadata, required, serial
from app.messaging import envelopes
from app.messaging.brokers.base import Reading
from app.orchestration import remote, triggers
from app.orchestration.build import Builder
from app.orchestration.document import Definition, ExtraStep, order_errors, parse
from app.orchestration.scope import state_for
from app.saga.definition import Saga
from app.saga.delivery.inbox import Handler, Receipt, ignored
from app.saga.errors import Invalid, NotFound, Transient
from app.saga.run import Json, Run
from app.saga.running.engine import Engine, Tx
from app.saga.storage import audit
from app.settings import ConfigError
from app.wording import some_of

log = structlog.get_logger()

definitions = sa.Table(
    "definitions",
    metadata,
    serial(),
    required("name", sa.Text),
    required("version", sa.Integer),
    required("document", JSONB),
    required("created_by", sa.Text),
    auto_timestamp("created_at"),
    sa.UniqueConstraint("name", "version"),
)

REGISTRATIONS = "orchestrator.registration"
Start = triggers.Start  # released here
OWN_TOPICS = (
    "orchestrator.",
    "ums.iga.",
    "tenantry",
    "arq",
    "amq.",
    "SubdomainSeedingCompletedEvent",
    "CreatedSubdomainQueue",
)


def require_in_order(extra: Sequence[ExtraStep], base: Saga[Any]) -> None:
    known, errors = list(base.steps)[:-1], dict(order_errors([[step] for step in extra]))
    for step in extra:
        if step.after not in known or step.step_name in base.steps:
            errors[f"steps.{step.step_name}"] = (
                "The step needs a name that no other has, and `after` must name a step other than the last."
            )
        known.append(step.step_name)
    if errors:
        raise ConfigError(f"The blueprint’s steps are not valid. {Invalid(errors)}")


@dataclass
class Catalog:
    """Stores saga definitions, and registers them with the engine."""

    engine: Engine
    builder: Builder
    built_in: Collection[str]  # sagas that cannot be started with a bare payload
    extensible: Saga[Any]  # the one to which the blueprint can add steps
    shown: tuple[str, ...]  # the keys of its state that those get
    latest: dict[str, Definition] = field(default_factory=dict)
    # The trigger topics of every version, so that a stray message is explained.
    readings: dict[str, Reading] = field(default_factory=dict)
    _read_up_to: int = 0
    undone_by: Callable[[Saga[Any]], Saga[Any]] | None = None  # a saga that takes an extended one's own steps back
    heir_of: remote.Heir | None = None  # its run, for a run that has ended
    formerly_undone_by: Sequence[Callable[[Saga[Any]], Saga[Any]]] = ()  # the earlier versions of `undone_by`

    async def refresh(self, db: AsyncConnection) -> None:
        """Loads into the engine the versions that have been registered since the last time."""
        query = sa.select(definitions).where(definitions.c.id > self._read_up_to).order_by(definitions.c.id)
        for row in await db.execute(query):
            if row.id > self._read_up_to:
                self._read_up_to = row.id
                try:
                    self._learn(row.name, row.version, row.document, row.created_at)
                except (ConfigError, KeyError) as error:  # a package or a release that this process lacks
                    log.warning("definition not loaded", saga=row.name, version=row.version, cause=str(error))

    async def register(self, definition: Definition, actor: str) -> tuple[int, bool]:
        """Stores a definition, and returns its version and whether that is new. The same document again is not new."""
        name, errors = definition.orchestration_name, dict(self.builder.errors_in(definition.steps))
        if name not in self.latest and name in self.engine.newest:
            errors["orchestrationName"] = "A saga in code has this name."
        if (definition.trigger_topic or "").startswith(OWN_TOPICS):
            errors["triggerTopic"] = "Is one of Tenantry’s own topics."
        if (definition.trigger_queue or "").startswith(tuple(set(OWN_TOPICS) - {"tenantry"})):
            errors["triggerQueue"] = "Is the queue of one of Tenantry’s own topics."
        if errors:
            raise Invalid(errors)
        stored = await self._store(name, definition.as_json(), actor, first=1)
        await self._declare(definition)
        return stored

    async def extend(self, extra: Sequence[ExtraStep]) -> None:
        """Makes new runs use the blueprint's extra steps. Such versions count from 1001, for the saga's version 1."""
        base = self.extensible
        require_in_order(extra, base)
        if errors := dict(self.builder.errors_in(extra)):
            raise ConfigError(f"The blueprint’s steps are not valid. {Invalid(errors)}")
        async with self.engine.db.connect() as db:
            await self.refresh(db)
        if extra:
            steps = [step.model_dump(mode="json", by_alias=True, exclude_defaults=True) for step in extra]
            document = {"extends": base.version, "steps": steps}
            self.engine.newest[base.name], _ = await self._store(
                base.name, document, "the blueprint", base.version * 1000 + 1
            )

    async def extend_in_memory(self, extra: Sequence[ExtraStep]) -> None:
        """Makes this process plan with the blueprint's extra steps, and stores nothing. It must start no run."""
        base = self.extensible
        require_in_order(extra, base)
        async with self.engine.db.connect() as db:
            await self.refresh(db)
        unused = max(version for name, version in self.engine.sagas if name == base.name) + 1
        self.engine.register([self.builder.extended(base, extra, unused, self.shown)])

    async def start(self, tx: Tx, name: str, saga_id: str, payload: Json) -> tuple[Run, bool]:
        await self.refresh(tx.db)
        if name not in self.engine.newest or name in self.built_in:
            raise NotFound(f"No saga named {name[:64]!r} is registered.")
        return await tx.start(name, saga_id, state_for(payload))

    def subscriptions(self) -> dict[str, Handler]:
        starts: dict[str, Handler] = {topic: partial(self._on_trigger, topic) for topic in self.readings}
        return starts | {remote.REPLIES: partial(remote.on_reply, heir_of=self.heir_of)}

    async def on_registration(self, _tx: Tx, message: Json) -> Receipt:
        definition = parse(json.dumps(envelopes.unwrapped(message), ensure_ascii=False))
        version, is_new = await self.register(definition, "a message")
        said = " ".join([f"{definition.orchestration_name} is at version {version}.", *definition.warnings])
        return Receipt(said) if is_new else ignored(said)

    async def versions(self, db: AsyncConnection, name: str) -> list[sa.Row[Any]]:
        """Returns the stored versions of a saga, newest first."""
        query = sa.select(definitions).where(definitions.c.name == name).order_by(definitions.c.version.desc())
        return list(await db.execute(query.limit(200)))

    def _learn(self, name: str, version: int, document: Json, since: datetime) -> None:
        if "extends" in document:
            extra = [ExtraStep.model_validate(step) for step in document["steps"]]
            base = self.engine.sagas[name, document["extends"]]
            extended = self.builder.extended(base, extra, version, self.shown)
            undoing = [each(extended) for each in (self.undone_by, *self.formerly_undone_by) if each]
            for saga in (extended, *undoing):
                self.engine.sagas[saga.name, saga.version] = saga
        else:
            definition = Definition.model_validate(document)
            self.engine.register([self.builder.saga(definition, version)])
            self.latest[name] = definition
            if topic := definition.trigger_topic:
                first = self.readings.get(topic, Reading(since=None if definition.trigger_history else since))
                self.readings[topic] = replace(first, queue=definition.trigger_queue)

    async def _store(self, name: str, document: Json, actor: str, first: int) -> tuple[int, bool]:
        async with self.engine.db.begin() as db:
            # One at a time, so that ids are committed in order and `refresh` misses none.
            await advisory_lock(db, "definitions")
            newest = next(iter(await self.versions(db, name)), None)
            is_new = newest is None or newest.document != document
            version = max(first, newest.version + is_new) if newest else first
            if is_new:
                await db.execute(
                    sa.insert(definitions).values(name=name, version=version, document=document, created_by=actor)
                )
                await audit.record(db, actor, "register", name, detail={"version": version})
        async with self.engine.db.connect() as db:
            await self.refresh(db)
        return version, is_new

    async def _declare(self, definition: Definition) -> None:
        name, steps, bus = definition.orchestration_name, definition.steps, self.builder.bus
        commands = [topic for step in steps if step.kind == "worker" for topic in remote.topics_of(name, step).values()]
        with suppress(Transient):  # a topic is also declared before its first use
            for topic in (*commands, remote.REPLIES):
                await bus.declare(topic)
            if definition.trigger_topic:
                await bus.declare(definition.trigger_topic, definition.trigger_queue)

    async def _on_trigger(self, topic: str, tx: Tx, message: Json) -> Receipt:
        trigger = triggers.read(message)
        await self.refresh(tx.db)
        names = [name for name, definition in self.latest.items() if definition.trigger_topic == topic]
        if not names:
            return ignored(f"No saga has {topic} as the trigger of its newest version.")
        runs = [await self.start(tx, name, trigger.saga_id, trigger.payload) for name in names]
        if started := [run for run, is_new in runs if is_new]:
            unused = (
                f" The message has stepData, so these other fields reach no step: {some_of(trigger.unused)[:300]}."
                if trigger.unused
                else ""
            )
            return Receipt(f"Started {', '.join(run.saga for run in started)}.{unused}", started[0].id)
        return ignored(f"A run with the id {trigger.saga_id} had been started already.", runs[0][0].id)
