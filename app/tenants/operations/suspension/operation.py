"""Suspending a tenant, and ending its suspension."""

from app.access.roles import Permission
from app.tenants import records
from app.tenants.operation import Operation
from app.tenants.operations.change.saga import change_tenant
from app.tenants.operations.domain import operation as domain
from app.tenants.operations.invite.operation import invite_users
from app.tenants.operations.override import operation as override
from app.tenants.operations.owner_link.saga import correct_owner_address, send_owner_link
from app.tenants.operations.sso import operation as sso
from app.tenants.operations.suspension.preview import add_catch_up_plan
from app.tenants.operations.suspension.resume import resume_tenant
from app.tenants.operations.suspension.suspend import suspend_tenant
from app.tenants.spec import Stage

SUSPEND = Operation(
    name="suspend",
    saga=suspend_tenant,
    permission=Permission.REPAIR,
    stages=[Stage.ACTIVE],
    # A suspension may be urgent, so it waits neither for a long migration nor for someone to deal with a failed run.
    interrupts=[
        records.REPAIR_TENANT,
        records.ROTATE_SECRETS,
        *(each.name for each in (change_tenant, invite_users, correct_owner_address, send_owner_link)),
        *(each.saga.name for each in (*override.OPERATIONS, *sso.OPERATIONS, *domain.OPERATIONS)),
    ],
    needs_reason=True,
    in_bulk=True,
    label="Suspend",
    icon="lock",
    title="Suspend {}",
    description="Nobody can sign in, every session ends, and the database refuses the application. Nothing is deleted.",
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
    title="End suspension of {}",
    description="The tenant first gets the changes that it has missed. Then people can sign in, and the application "
    "can reach the database again.",
    hidden_in=[Stage.ACTIVE, Stage.OFFBOARDING],
)
OPERATIONS = [SUSPEND, RESUME]
