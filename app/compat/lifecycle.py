"""The released functions of `app.tenants.lifecycle`, which name an operation by its saga."""

from collections.abc import Collection
from uuid import UUID

from sqlalchemy.ext.asyncio import AsyncConnection

from app.compat.records import CHANGE_TENANT, OFFBOARD_TENANT
from app.queries.tenant_home import Home
from app.saga.errors import Refused
from app.saga.operating.actions import Request
from app.saga.run import Json, Run
from app.saga.running.engine import Tx
from app.tenants import lifecycle
from app.tenants.operations.registry import OPERATIONS
from app.tenants.records import TenantRecord
from app.tenants.spec import Stage

STAGES = tuple(stage.value for stage in Stage)


def _rules(saga: str) -> tuple[Collection[str], Collection[str]]:
    """Returns the stages from which a saga can start, and the sagas that it interrupts."""
    known = next((each for each in OPERATIONS.values() if each.saga.name == saga), None)
    return (known.stages, known.interrupts) if known else ([Stage.ACTIVE], ())


def stage_of(tenant: TenantRecord, latest: Run) -> str:
    return tenant.stage


def why_not_in(stages: Collection[str], tenant: TenantRecord, latest: Run) -> str | None:
    return lifecycle.why_wrong_stage(tenant, stages)


def why_not_active(tenant: TenantRecord, latest: Run) -> str | None:
    return lifecycle.why_wrong_stage(tenant, [Stage.ACTIVE])


def why_not_start(saga: str, tenant: TenantRecord, latest: Run) -> str | None:
    return lifecycle.why_not_free(tenant, latest, *_rules(saga))


def gives_way(latest: Run, saga: str) -> bool:
    return lifecycle.can_interrupt(latest, _rules(saga)[1])


async def require_free_for(saga: str, db: AsyncConnection, tenant: TenantRecord) -> Run:
    return await lifecycle.require_free(db, tenant, *_rules(saga))


async def require_idle(db: AsyncConnection, tenant: TenantRecord, *, active: bool = False) -> Run:
    return await require_free_for(CHANGE_TENANT if active else OFFBOARD_TENANT, db, tenant)


async def is_active(db: AsyncConnection, tenant: TenantRecord) -> bool:
    return tenant.stage is Stage.ACTIVE


async def require_active(db: AsyncConnection, tenant: TenantRecord) -> None:
    if reason := lifecycle.why_wrong_stage(tenant, [Stage.ACTIVE]):
        raise Refused(reason)


async def start(
    tx: Tx,
    tenant_id: UUID,
    saga: str,
    extra: Json,
    request: Request,
    version: int | None = None,
    only: Collection[str] | None = None,
) -> Run:
    tenant = await lifecycle.lock(tx.db, tenant_id)
    await require_free_for(saga, tx.db, tenant)
    if saga == OFFBOARD_TENANT:  # the stage used to follow from the latest run
        await lifecycle.enter(tx, tenant_id, Stage.OFFBOARDING)
    return await lifecycle.start_run(tx, tenant, saga, extra, request, version, only)


class ReleasedHome(Home):
    """The released members of `Home`, which `app/moved.py` gives to that class."""

    @property
    def why_busy(self) -> str | None:
        return lifecycle.why_busy(self.tenant, self.latest)

    @property
    def why_not_active(self) -> str | None:
        return self.why_busy or why_not_active(self.tenant, self.latest)

    def why_not(self, saga: str) -> str | None:
        return why_not_start(saga, self.tenant, self.latest)
