"""Inviting a migrated tenant's users."""

from datetime import timedelta

from app.access.roles import Permission
from app.blueprint.parts import Part
from app.saga.authority import Rule
from app.saga.definition import Phase, Saga, step
from app.saga.resource import Resource
from app.saga.status import Action
from app.tenants import records
from app.tenants.migration.people import Invitations, MigratedUsers
from app.tenants.operation import Operation
from app.tenants.provision.existing import ExistingTenant
from app.tenants.spec import NO_MAIL, Origin, Spec, Stage


@step("InviteUsers", "Mail password links")
def mail_links(t: ExistingTenant) -> list[Resource]:
    return [Invitations(MigratedUsers(t.services, t.id), t.subdomain, t.run.id)]


_GIVING_UP = Rule(
    means="No more links are mailed. Those that were still work.", afterwards="The links that were mailed still work."
)

invite_users = Saga(
    "invite-users",
    "Invite a migrated tenant’s users",
    version=1,
    state=ExistingTenant,
    part=Part.MIGRATION,
    timeout=timedelta(hours=12),
    searchable=records.SEARCHABLE,
    actions={Action.COMPENSATE: _GIVING_UP, Action.ABANDON: _GIVING_UP},
    phases=[Phase("Mail", mail_links)],
)


def _unless_migrated(spec: Spec) -> str | None:
    if spec.is_sandbox:
        return NO_MAIL
    is_migrated = spec.origin is Origin.MIGRATED and spec.stage is not Stage.PROVISIONING
    return None if is_migrated else "Only the users of a tenant whose migration has completed can be invited."


INVITE = Operation(
    name="invite",
    saga=invite_users,
    permission=Permission.SUBMIT,
    stages=[Stage.ACTIVE],
    unless=_unless_migrated,
    label="Invite users",
    icon="mail",
    title="Invite the users of {}",
    description="Each migrated user who is enabled and has an address gets a link to set a password, unless they have "
    "a password or a link that still works.",
    confirm_label="Send the invitations",
)
OPERATIONS = [INVITE]
