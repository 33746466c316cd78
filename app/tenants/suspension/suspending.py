"""Starts suspensions and resumptions, one or many."""

from collections.abc import Sequence
from functools import partial
from uuid import UUID

from app.saga.operating import batches
from app.saga.operating.actions import Request
from app.saga.run import Json, Run
from app.saga.running.engine import Engine, Tx
from app.saga.storage import run_store
from app.tenants import lifecycle, records
from app.tenants.fleet import drift
from app.tenants.records import Tenant
from app.wording import counted

SAGAS = {"suspend": records.SUSPEND_TENANT, "resume": records.RESUME_TENANT}


async def start(tx: Tx, verb: str, tenant_id: UUID, request: Request) -> Run:
    extra: Json = {}
    if verb == "resume":
        more = await drift.more_state(tx.db, await lifecycle.hold(tx.db, tenant_id))
        extra = more | {"differences": [], "unattended": True}
    return await lifecycle.start(tx, tenant_id, SAGAS[verb], extra, request)


async def preview(engine: Engine, verb: str, run_ids: list[UUID]) -> list[tuple[Tenant, str | None]]:
    """The tenants of these runs, each with why it would be left."""
    async with engine.snapshot() as db:
        of_runs = [await records.of_run(db, run) for run in await run_store.whole_runs(db, run_ids)]
        found = list({tenant.id: tenant for tenant in of_runs if tenant}.values())
        latest = {run.id: run for run in await run_store.whole_runs(db, [tenant.run_id for tenant in found])}
    return [(tenant, lifecycle.why_not_start(SAGAS[verb], tenant, latest[tenant.run_id])) for tenant in found]


async def start_many(engine: Engine, verb: str, tenants: Sequence[Tenant], request: Request) -> UUID:
    items = [(tenant.subdomain, {"tenant_id": str(tenant.id)}) for tenant in tenants]
    async with engine.db.begin() as db:
        return await batches.create(
            db, SAGAS[verb], f"{verb.capitalize()} {counted(len(items), 'tenant')}", items, request
        )


async def _start_item(verb: str, tx: Tx, item: Json, request: Request) -> UUID:
    return (await start(tx, verb, UUID(item["tenant_id"]), request)).id


HANDLERS: dict[str, batches.Handler] = {saga: partial(_start_item, verb) for verb, saga in SAGAS.items()}
