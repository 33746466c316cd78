"""The released functions that start suspensions and resumptions."""

from collections.abc import Sequence
from functools import partial
from uuid import UUID

from app.saga.operating import batches
from app.saga.operating.actions import Request
from app.saga.run import Run
from app.saga.running.engine import Engine, Tx
from app.tenants import entry_point
from app.tenants.entry_point import Confirmation
from app.tenants.operation import Preview
from app.tenants.operations.registry import OPERATIONS
from app.tenants.records import TenantRecord

SAGAS = {verb: OPERATIONS[verb].saga.name for verb in ("suspend", "resume")}
HANDLERS: dict[str, batches.Handler] = {
    saga: partial(entry_point.start_bulk_item, OPERATIONS[verb]) for verb, saga in SAGAS.items()
}


async def start(tx: Tx, verb: str, tenant_id: UUID, request: Request) -> Run:
    return await entry_point.start_prepared(tx, OPERATIONS[verb], tenant_id, Preview(), request)


async def preview(engine: Engine, verb: str, run_ids: list[UUID]) -> list[tuple[TenantRecord, str | None]]:
    return await entry_point.preview_bulk(engine, OPERATIONS[verb], run_ids)


async def start_many(engine: Engine, verb: str, tenants: Sequence[TenantRecord], request: Request) -> UUID:
    return await entry_point.start_bulk(engine, OPERATIONS[verb], tenants, request, Confirmation())
