"""The released functions that preview and start an offboarding."""

from app.saga.operating.actions import Request
from app.saga.resource import Consequence
from app.saga.run import Run
from app.saga.running.engine import Engine
from app.tenants import entry_point
from app.tenants.entry_point import Confirmation
from app.tenants.operations.offboard.operation import OFFBOARD
from app.tenants.records import TenantRecord


async def preview(engine: Engine, tenant: TenantRecord) -> list[Consequence]:
    return list((await entry_point.preview(engine, OFFBOARD, tenant, {})).consequences)


async def start(engine: Engine, tenant: TenantRecord, request: Request) -> Run:
    return await entry_point.start(engine, OFFBOARD, tenant, {}, request, Confirmation())
