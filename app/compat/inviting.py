"""The released function that invites a migrated tenant's users."""

from app.saga.operating.actions import Request
from app.saga.run import Run
from app.saga.running.engine import Engine
from app.tenants import entry_point
from app.tenants.entry_point import Confirmation
from app.tenants.operations.invite.operation import INVITE
from app.tenants.records import TenantRecord


async def invite(engine: Engine, tenant: TenantRecord, request: Request) -> Run:
    return await entry_point.start(engine, INVITE, tenant, {}, request, Confirmation())
