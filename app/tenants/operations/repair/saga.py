"""repair-tenant applies the plan in its state. Its undo removes nothing."""

from datetime import timedelta

from app.blueprint.parts import Part
from app.saga.authority import Rule
from app.saga.definition import Phase, Saga, Skip, step
from app.saga.resource import Resource
from app.saga.status import Action
from app.tenants import next_check, records
from app.tenants.backups.records import Kind
from app.tenants.backups.taking import NewBackup
from app.tenants.planning import applier, desired
from app.tenants.planning.applier import ApplyOnly, Approval
from app.tenants.provision.existing import ExistingTenant
from app.tenants.provision.owner_mail import password_link
from app.tenants.spec import NO_MAIL


class RepairState(ExistingTenant):
    """The state of repair-tenant."""

    @property
    def may_lose_data(self) -> bool:
        return not self.get("unattended")

    def has(self, part: str) -> bool:
        return bool(self.all_values.get("backs_up")) if part == back_up.part else super().has(part)


@step("BackUp", "Back up before the migrations", part="backup")
def back_up(t: ExistingTenant) -> list[Resource]:
    return [NewBackup(t.engine, t.run, t.id, Kind.BEFORE_MIGRATION, t.database_spec.is_managed)]


@step("SendPasswordLink", "Mail the owner a password link", optional=True)
def send_password_link(t: ExistingTenant) -> list[Resource] | Skip:
    maker, approval = desired.shared_account if t.has(Part.SHARED_OWNERS) else desired.owner_account, Approval.of(t)
    if t.is_sandbox:
        return Skip(NO_MAIL)
    if not (approval.restore_access and any(each.step == maker.name for each in approval.plan.changes)):
        return Skip("The account with the owner’s password was not restored.")
    return [ApplyOnly(password_link(t))]


repair_tenant: Saga[ExistingTenant] = Saga(
    records.REPAIR_TENANT,
    "Repair a tenant",
    version=3,
    state=RepairState,
    timeout=timedelta(hours=12),  # the blueprint limits the migrations
    searchable=records.SEARCHABLE,
    on_status=next_check.again_when_finished,
    actions={
        Action.COMPENSATE: Rule(
            means="The run ends here. The changes that it has already made stay, and nothing is removed.",
            afterwards="The run was given up. The changes that it had made were kept, and nothing was removed.",
        ),
        Action.ABANDON: Rule(
            means="The run ends here. The next check lists the differences that remain.",
            afterwards="Check the tenant for drift to see the differences that remain.",
        ),
    },
    phases=[Phase("Backup", back_up), *applier.phases(), Phase("Done", send_password_link)],
)
