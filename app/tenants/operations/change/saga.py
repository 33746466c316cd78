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
from app.saga.storage import audit
from app.tenants import features, inventory, next_check, records
from app.tenants.announcing import announce
from app.tenants.erp.saga import ErpState
from app.tenants.features import Features
from app.tenants.invoicing import issue_and_void, subscriptions
from app.tenants.invoicing.owners import Owner
from app.tenants.operations.change import owner
from app.tenants.operations.change.erp_users import AdminInErp
from app.tenants.operations.change.state import REPLACES_INVOICE, ChangeState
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
        if values := {name: state[name] for name in t.former}:
            stamped = {"overrides": await self._overrides(tx)} if t.changes("overrides") else {}
            await records.update(tx.db, t.id, **values | stamped)
        await records.add_facts(tx.db, t.id, facts)
        await self._record_features(tx)
        await announce(tx, t.id, "changed", Stage.SUSPENDED if t.is_suspended else Stage.ACTIVE)
        if t.changes("package"):
            await subscriptions.cancel_subscription(tx.db, t.id)
        if not (t.changes("package") and t.package):
            return {}
        await subscriptions.subscribe(tx.db, t.id, t.package)
        if state.get(REPLACES_INVOICE):
            await issue_and_void.void_unpaid(tx.db, t.id)
        number = await issue_and_void.issue(tx.db, t.id, UUID(t.checkout_id), t.company_name_en, t.quote, t.run.id)
        return {"invoice_number": number}

    async def _overrides(self, tx: Commit) -> list[Json]:
        """Returns the overrides, each new one with who asked for it, when and why."""
        asked = (await audit.of_runs(tx.db, self.t.run.id))[-1]
        stamp = {"actor": asked.actor, "reason": asked.reason, "created_at": asked.at.isoformat()}
        return [each.as_json() | ({} if each.created_at else stamp) for each in self.t.overrides]

    async def _record_features(self, tx: Commit) -> None:
        """Records the features that this change affects. Any other that is due waits for its roll-out."""
        t, scratch = self.t, self.t.inventory.scratch_copy()
        if affected := {name: t.features[name] for name in features.differing(t.before.features, t.features)}:
            await Features(features.applied_in(scratch) | affected, scratch).ensure()
            await inventory.save(tx.db, t.id, scratch)


@step("MigrateDatabase", "Run the migrations of new overlays", part=Part.ERP)
def migrate_database(t: ChangeState) -> list[Resource] | Skip:
    erp, gained = ErpState.of(t), [each for each in t.overlays if each.tool and each not in t.before.overlays]
    return [erp.schema(each.name) for each in gained] if erp and gained else Skip("No overlay brings new migrations.")


@step("UpdateRealm", "Put the new values into the realm", timeout=timedelta(minutes=10))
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
    is_new_owner = t.changes("owner_email")
    is_payable = t.invoice_number and t.payment == "online" and not t.all_values.get(REPLACES_INVOICE)
    written = [*([emails.welcome(t)] if is_new_owner else []), *([emails.invoice(t)] if is_payable else [])]
    mails = [t.services.mail(replace(email, key=f"{email.key}.{t.run.id}")) for email in written]
    link = [password_link(t, t.next_with_password)] if is_new_owner else []
    return [ToOwner(each) for each in (*link, *mails)] or Skip("There is nothing to mail.")


change_tenant: Saga[ChangeState] = Saga(
    "change-tenant",
    "Change a tenant",
    version=2,
    timeout=timedelta(hours=12),  # the blueprint limits the migrations
    state=ChangeState,
    searchable=records.SEARCHABLE,
    on_status=next_check.again_when_finished,
    actions={
        Action.SKIP: Rule("admin"),
        Action.COMPENSATE: Rule(
            "admin",
            "The change is called off. The former values come back, and a new owner loses what they were given. "
            "Tables that an overlay’s migrations have made stay.",
            "The change was called off.",
        ),
        Action.ABANDON: Rule(
            "admin",
            "The change stops where it is. A new owner keeps what they were given; to take that back, compensate.",
            "The change may be half made. Look in Keycloak at who has an owner’s rights, or make the change again.",
        ),
    },
    phases=[
        Phase("Values", migrate_database, update_realm, rename_in_erp),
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
