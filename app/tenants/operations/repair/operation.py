"""Starting a repair: for a person, with the whole plan, or for a roll-out, with its safe part."""

from collections.abc import Sequence
from uuid import UUID

from app.access.roles import Permission
from app.saga.operating import batches
from app.saga.operating.actions import Request
from app.saga.resource import Risk
from app.saga.run import NOTE, TITLE, Json
from app.saga.running.engine import Engine, Tx
from app.tenants import entry_point, lifecycle
from app.tenants.fleet import drift
from app.tenants.operation import Operation, Option, Preview
from app.tenants.operations.repair.saga import back_up, repair_tenant
from app.tenants.planning import deferred
from app.tenants.planning.applier import Approval
from app.tenants.planning.plan import Plan
from app.tenants.records import TenantRecord
from app.tenants.spec import IN_SERVICE
from app.wording import counted

RESTORE_ACCESS = Option("restore_access", "Restore the owner’s access")
RECREATE = Option("recreate", "Replace a lost realm or database with an empty one", is_destructive=True)


async def _prepare(engine: Engine, tenant: TenantRecord, given: Json) -> Preview:
    _, found = await drift.plan_for(engine, tenant)
    approval = Approval(
        found.plan, restore_access=bool(given.get(RESTORE_ACCESS.name)), recreate=bool(given.get(RECREATE.name))
    )
    in_the_way = [each for each in found.plan.blockers if not (approval.recreate and each.risk is Risk.LOSES_DATA)]
    return Preview(
        plan=found.plan,
        obstacles=[f"{each.sentence} {each.caution}" for each in in_the_way],
        inputs=approval.as_state() | _note_of(found.plan.deferred),
        before_start=lambda tx: drift.store(tx, tenant, found),  # the run needs the inventory as the plan found it
    )


REPAIR = Operation(
    name="repair",
    saga=repair_tenant,
    permission=Permission.REPAIR,
    stages=IN_SERVICE,
    options=[RESTORE_ACCESS, RECREATE],
    prepare=_prepare,
    label="Check for drift",
    icon="radar",
    title="Repair {}",
    description="The tenant is compared with the blueprint, and a run corrects the differences.",
    own_page="drift",
)
OPERATIONS = [REPAIR]


async def start_for_roll_out(tx: Tx, item: Json, request: Request) -> UUID:
    """Starts one tenant's repair in a roll-out. Its run has only the steps at which there is something to do."""
    if item.get("previewed") not in (None, tx.engine.services.digest):
        raise batches.Halt("Stopped because the blueprint is no longer the one that was previewed.")
    plan, tenant = Plan.from_json(item["differences"]), await lifecycle.lock(tx.db, UUID(item["tenant_id"]))
    inputs = Approval(plan.safe, unattended=True, blueprint=item.get("previewed")).as_state()
    inputs[TITLE] = "Roll out the blueprint"
    if tenant.spec.is_suspended:  # It may have been suspended since the preview, which then listed its migrations.
        inputs |= _note_of(item.get("deferred") or deferred.sentences_for(plan.changes))
    if left := len(plan.for_a_person):
        inputs[NOTE + "left"] = (
            f"The roll-out left {counted(left, 'difference')} to a person. Check the tenant for drift to see which."
        )
    steps = {each.step for each in plan.safe.changes}
    if item.get("back_up") and any(each.resource.startswith("database/schema:") for each in plan.safe.changes):
        inputs["backs_up"], steps = True, steps | {back_up.name}
    # An item that an earlier release queued names the version of the saga that can read its plan.
    prepared = Preview(inputs=inputs, version=item.get("version"), steps=steps)
    return (await entry_point.start_prepared(tx, REPAIR, tenant.id, prepared, request)).id


def _note_of(deferred_migrations: Sequence[str]) -> Json:
    return {batches.DEFERRED_NOTE: " ".join(deferred_migrations)} if deferred_migrations else {}
