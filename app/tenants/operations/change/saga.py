"""change-tenant. It can be undone until the former owner loses their rights, or the change is recorded."""

from dataclasses import dataclass, field, replace
from datetime import timedelta
from uuid import UUID

import sqlalchemy as sa

from app.blueprint.parts import Part
from app.saga.authority import Rule
from app.saga.commit import Commit
from app.saga.definition import Phase, Saga, Skip, step
from app.saga.resource import Resource
from app.saga.run import Json
from app.saga.status import Action
from app.tenants import next_check, records
from app.tenants.announcing import announce
from app.tenants.erp.saga import ErpState
from app.tenants.invoicing import issue_and_void, subscriptions
from app.tenants.invoicing.owners import Owner
from app.tenants.operations.change import owner
from app.tenants.operations.change.erp_users import AdminInErp
from app.tenants.operations.change.state import ChangeState
from app.tenants.operations.change.updates import NAMES, AccountNameUpdate, CompanyRowsUpdate, RealmUpdate
from app.tenants.provision import emails
from app.tenants.provision.owner_account import FORMER_OWNERS
from app.tenants.provision.owner_mail import ToOwner, password_link
from app.tenants.spec import Stage
from app.tenants.tables import owners

_SAME_OWNER = Skip("The owner stays.")
_OWNER_COLUMNS = {"owner_name": "name", "phone": "phone"}  # of the billing record


@dataclass(frozen=True)
class SpecUpdate(Resource):
    """The new spec on the tenant's record. The same commit has the package with its invoice, and the event."""

    t: ChangeState = field(repr=False)

    def describe(self) -> str:
        return "The new values on the tenant’s record"

    async def record(self, tx: Commit) -> Json:
        t, state = self.t, self.t.run.state
        if t.changes("owner_email") and t.has(Part.BILLING):
            await Owner(t.services.db, t.id, t.owner_email, t.owner_name, t.phone).record(tx)
        elif corrected := {column: state[name] for name, column in _OWNER_COLUMNS.items() if t.corrects_owner(name)}:
            await tx.db.execute(sa.update(owners).where(owners.c.email == t.owner_email).values(corrected))
        ids = {
            "user_id": t.next_user_id,
            "shared_account_id": t.next_shared_id,
            "erp_user_id": state.get("erp_user_id"),
        }
        facts: Json = {name: value for name, value in ids.items() if value}
        if t.next_shared_id and (former := state.get("shared_account_id")):
            facts[FORMER_OWNERS] = [*state.get(FORMER_OWNERS, ()), former]
        await records.update(tx.db, t.id, **{name: state[name] for name in t.former})
        await records.add_facts(tx.db, t.id, facts)
        await announce(tx, t.id, "changed", Stage.ACTIVE)
        if t.changes("package"):
            await subscriptions.cancel_subscription(tx.db, t.id)
        if not (t.changes("package") and t.package):
            return {}
        await subscriptions.subscribe(tx.db, t.id, t.package)
        number = await issue_and_void.issue(tx.db, t.id, UUID(t.checkout_id), t.company_name_en, t.quote, t.run.id)
        return {"invoice_number": number}


@step("UpdateRealm", "Put the new values into the realm", timeout=timedelta(minutes=5))
def update_realm(t: ChangeState) -> list[Resource]:
    accounts = [t.owner_account, *([t.shared_account] if t.has(Part.SHARED_OWNERS) else [])]
    renamed = accounts if t.corrects_owner("owner_name") else []
    return [RealmUpdate(t), *(AccountNameUpdate(each, t.before.owner_name) for each in renamed)]


@step("RenameInErp", "Put the new names into the ERP", part=Part.COMPANY_ROWS)
def rename_in_erp(t: ChangeState) -> list[Resource] | Skip:
    erp = ErpState.of(t)
    is_due = t.changes(*NAMES) or t.corrects_owner("owner_name", "phone")
    return (
        [CompanyRowsUpdate(erp.login, t, t.before)]
        if erp and is_due
        else Skip("None of the values in the database changes.")
    )


@step("NoteWhatTheNewOwnerHas", "Record what the new owner has")
def note_what_they_have(t: ChangeState) -> list[Resource] | Skip:
    return [owner.NewOwnerSnapshot(t)] if t.changes("owner_email") else _SAME_OWNER


@step("GiveSharedAccount", "Give the new owner a shared account", part=Part.SHARED_OWNERS)
def give_shared_account(t: ChangeState) -> list[Resource] | Skip:
    return [owner.NewOwnerSharedAccount(t)] if t.changes("owner_email") else _SAME_OWNER


@step("GiveOwnersRights", "Give the new owner an account and rights")
def give_owners_rights(t: ChangeState) -> list[Resource] | Skip:
    return [owner.NewOwnerAccount(t)] if t.changes("owner_email") else _SAME_OWNER


@step("WithdrawFormerOwner", "Remove the former owner’s rights and sessions", no_return=True)
def withdraw_former_owner(t: ChangeState) -> list[Resource] | Skip:
    if not t.former.get("owner_email"):
        return Skip("There is no former owner.")
    return [owner.FormerOwnerRevocation(t), owner.OwnerAddressUpdate(t)]


@step("ChangeErpAdmin", "Make the new owner the ERP’s admin", part=Part.COMPANY_ROWS, optional=True)
def change_erp_admin(t: ChangeState) -> list[Resource] | Skip:
    if not ((erp := ErpState.of(t)) and t.changes("owner_email")):
        return _SAME_OWNER
    row = dict.fromkeys(("id", "identity_id", "created_by", "updated_by"), t.next_user_id)
    row |= {
        "name": t.owner_name,
        "email": t.owner_email,
        "phone": t.phone,
        "company_id": erp.id,
        "branch_id": erp.branch_id,
    }
    return [AdminInErp(erp.login, row, erp.identity_id)]


@step("RecordChange", "Record the change", no_return=True)
def record_change(t: ChangeState) -> list[Resource]:
    return [*([owner.OwnerInventoryEntries(t)] if t.changes("owner_email") else []), SpecUpdate(t)]


@step("SendNotification", "Mail the owner", optional=True)
def send_notification(t: ChangeState) -> list[Resource] | Skip:
    is_new_owner, is_payable = t.changes("owner_email"), t.invoice_number and t.payment == "online"
    written = [*([emails.welcome(t)] if is_new_owner else []), *([emails.invoice(t)] if is_payable else [])]
    mails = [t.services.mail(replace(email, key=f"{email.key}.{t.run.id}")) for email in written]
    link = [password_link(t, t.next_with_password)] if is_new_owner else []
    return [ToOwner(each) for each in (*link, *mails)] or Skip("There is nothing to mail.")


change_tenant: Saga[ChangeState] = Saga(
    "change-tenant",
    "Change a tenant",
    version=1,
    state=ChangeState,
    searchable=records.SEARCHABLE,
    on_status=next_check.again_when_finished,
    actions={
        Action.SKIP: Rule("admin"),
        Action.COMPENSATE: Rule(
            "admin",
            "The change is called off. The former values come back, and a new owner loses what they were given.",
            "The change was called off.",
        ),
        Action.ABANDON: Rule(
            "admin",
            "The change stops where it is. A new owner keeps what they were given; to take that back, compensate.",
            "The change may be half made. Look in Keycloak at who has an owner’s rights, or make the change again.",
        ),
    },
    phases=[
        Phase("Values", update_realm, rename_in_erp),
        Phase(
            "Owner",
            note_what_they_have,
            give_shared_account,
            give_owners_rights,
            withdraw_former_owner,
            change_erp_admin,
        ),
        Phase("Done", record_change, send_notification),
    ],
)
