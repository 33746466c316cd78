"""The two sagas. Each ends by mailing the owner a password link and the welcome."""

from dataclasses import dataclass, field, replace

from app.saga.authority import Rule
from app.saga.commit import Commit
from app.saga.definition import Phase, Saga, step
from app.saga.resource import Resource
from app.saga.run import Json
from app.saga.status import Action
from app.tenants import next_check, records
from app.tenants.announcing import announce
from app.tenants.provision import emails
from app.tenants.provision.existing import ExistingTenant
from app.tenants.provision.owner_address import OwnerAddressCorrection, record_address
from app.tenants.provision.owner_mail import ToOwner, password_link
from app.tenants.spec import Stage


@dataclass(frozen=True)
class AddressOnRecord(Resource):
    """The corrected address on the tenant's record, with the ids of the owner's accounts."""

    t: ExistingTenant = field(repr=False)

    def describe(self) -> str:
        return "The corrected address on the tenant’s record"

    async def record(self, tx: Commit) -> Json:
        t = self.t
        ids = {"user_id": t.owner_account.account_id, "shared_account_id": t.shared_account.account_id}
        facts = await record_address(tx, t) | {name: value for name, value in ids.items() if value}
        await records.add_facts(tx.db, t.id, facts)
        await announce(tx, t.id, "changed", Stage.ACTIVE)
        return {}


@step("CorrectAddress", "Move the owner’s accounts to the right address", no_return=True)
def correct_address(t: ExistingTenant) -> list[Resource]:
    return [OwnerAddressCorrection(t), AddressOnRecord(t)]


@step("SendNotification", "Mail the owner", optional=True)
def mail_owner(t: ExistingTenant) -> list[Resource]:
    welcome = emails.welcome(t)
    mail = t.services.mail(replace(welcome, key=f"{welcome.key}.{t.run.id}"))
    return [ToOwner(password_link(t, occasion=str(t.run.id))), ToOwner(mail)]


_GIVING_UP = Rule(means="Nothing more is mailed.", afterwards="The owner may have got no link.")

send_owner_link: Saga[ExistingTenant] = Saga(
    "send-owner-link",
    "Send the owner a link",
    version=1,
    state=ExistingTenant,
    searchable=records.SEARCHABLE,
    actions={Action.COMPENSATE: _GIVING_UP, Action.ABANDON: _GIVING_UP},
    phases=[Phase("Mail", mail_owner)],
)
correct_owner_address: Saga[ExistingTenant] = Saga(
    "correct-owner-address",
    "Correct the owner’s address",
    version=1,
    state=ExistingTenant,
    searchable=records.SEARCHABLE,
    on_status=next_check.again_when_finished,
    actions={
        Action.ABANDON: Rule(
            means="The correction stops where it is.",
            afterwards="The correction may be half made. Make it again, or check the tenant for drift.",
        )
    },
    phases=[Phase("Owner", correct_address, mail_owner)],
)
