"""Suspending a tenant, and ending its suspension."""

from app.access.roles import Permission
from app.tenants import records
from app.tenants.operation import Operation
from app.tenants.operations.suspension.preview import add_catch_up_plan
from app.tenants.operations.suspension.resume import resume_tenant
from app.tenants.operations.suspension.suspend import suspend_tenant
from app.tenants.spec import Stage

SUSPEND = Operation(
    name="suspend",
    saga=suspend_tenant,
    permission=Permission.REPAIR,
    stages=[Stage.ACTIVE],
    interrupts=[records.REPAIR_TENANT],  # it must not wait for a long migration, and a resumption catches up
    needs_reason=True,
    in_bulk=True,
    label="Suspend",
    icon="lock",
    title="Suspend {}",
    description="Sign-in, sessions and the database login are shut at once. Nothing is deleted.",
    hidden_in=[Stage.SUSPENDED],
)
RESUME = Operation(
    name="resume",
    saga=resume_tenant,
    permission=Permission.REPAIR,
    stages=[Stage.SUSPENDED],
    add_details=add_catch_up_plan,
    in_bulk=True,
    label="End suspension",
    icon="key-round",
    title="Resume {}",
    description="Whatever a roll-out would bring comes first. Then sign-in and the database login open.",
    hidden_in=[Stage.ACTIVE, Stage.OFFBOARDING],
)
OPERATIONS = [SUSPEND, RESUME]
