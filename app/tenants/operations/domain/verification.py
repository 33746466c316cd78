"""Looks for the DNS records that runs of add-domain wait for, and lets each run go on once its record is there."""

import asyncio
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from time import monotonic
from uuid import UUID

from sqlalchemy.ext.asyncio import AsyncConnection

from app.messaging import dns_lookup
from app.saga.errors import Transient
from app.saga.operating import actions
from app.saga.operating.actions import Request
from app.saga.run import Run, Signal
from app.saga.running.engine import Engine
from app.saga.status import FINAL, Action, RunStatus
from app.saga.storage import run_store
from app.saga.storage.tables import runs
from app.tenants import lifecycle
from app.tenants.operations.change import spec_change
from app.tenants.operations.domain.saga import PROOF, TxtRecord, add_domain
from app.tenants.spec import IN_SERVICE

LONGEST_PAUSE = timedelta(minutes=1)


async def unfinished(db: AsyncConnection, tenant_id: UUID | None = None) -> list[Run]:
    """Returns the runs that are adding a domain, to any tenant or to this one."""
    query = run_store.select_runs.where(runs.c.saga == add_domain.name, runs.c.status.not_in(FINAL))
    query = query.where(runs.c.tenant_id == tenant_id) if tenant_id else query
    return [run_store.as_run(row) for row in await db.execute(query.order_by(runs.c.created_at))]


def record_for(engine: Engine, run: Run) -> TxtRecord:
    return TxtRecord.of(engine.services.derive_secret, run.tenant_id, run.state["host"])


async def verify(engine: Engine, run: Run) -> str | None:
    """Lets a waiting run go on if its record is there. Otherwise it says why the run still waits."""
    record = record_for(engine, run)
    try:
        found = await dns_lookup.txt_records(record.name, engine.services.dns_server)
    except Transient as error:
        return f"{error.problem.cause} {error.problem.remedy}"
    is_proven = record.value in [each.strip('" ') for each in found]  # Some DNS panels store the quotes.
    async with engine.transaction() as tx:
        run = await tx.lock(run.id)
        if run.status is not RunStatus.WAITING or run.signals:
            return None
        tenant = await lifecycle.lock(tx.db, UUID(run.state["tenant_id"]))
        if tenant.released_at:  # which frees the host for another tenant
            await actions.command(tx, run, Action.COMPENSATE, Request("Tenantry", "The tenant no longer exists."))
            return None
        if not is_proven:
            return f"{record.name} has {'a TXT record, but not this one' if found else 'no TXT record yet'}."
        if busy := lifecycle.why_not_free(tenant, await run_store.load(tx.db, tenant.run_id), IN_SERVICE):
            return f"The record is there, and the domain is added as soon as the tenant is free. {busy}"
        new = replace(tenant.spec, domains=[*tenant.spec.domains, run.state["host"]])
        await lifecycle.hand_to(tx, tenant, run)
        await tx.apply(run, Signal(PROOF.signal, new.as_state() | spec_change.inputs_for(tenant, new)))
    return None


@dataclass
class Verifier:
    """One worker's loop over the waiting runs. The longer a run has waited, the less often its record is looked up."""

    engine: Engine
    _next: dict[UUID, float] = field(default_factory=dict)  # by `monotonic`

    async def verify_due(self) -> None:
        async with self.engine.db.connect() as db:
            waiting = [run for run in await unfinished(db) if run.status is RunStatus.WAITING]
        now = datetime.now(UTC)
        self._next = {run.id: self._next.get(run.id, 0) for run in waiting}
        due = [run for run in waiting if self._next[run.id] <= monotonic()][:10]
        for run in due:
            self._next[run.id] = monotonic() + min((now - run.created_at) / 10, LONGEST_PAUSE).total_seconds()
        await asyncio.gather(*(verify(self.engine, run) for run in due))
