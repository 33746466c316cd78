"""Takes the realm and the ERP's rows from the tenant's old spec to its new one."""

from dataclasses import dataclass, field

from app.erp.server import ERP_SERVER, Login
from app.keycloak.admin import KEYCLOAK
from app.keycloak.realms import Settings
from app.keycloak.users import User, name_fields
from app.saga.errors import Permanent
from app.saga.resource import Consequence, Fate, Resource
from app.saga.run import NOTE, Json
from app.tenants.operations.change.state import ChangeState
from app.tenants.planning import applier, desired, planner
from app.tenants.planning.applier import Approval
from app.tenants.planning.desired import TenantStep
from app.tenants.planning.plan import ChangeAction, Plan
from app.tenants.planning.scope import Scope
from app.tenants.provision import clients, realm
from app.tenants.provision.existing import ExistingTenant
from app.tenants.provision.state import TenantState

NAMES = ("company_name_en", "company_name_ar", "branch_name_en", "branch_name_ar")
# The steps whose resources take values from the order or from the tenant's layers.
_STEPS: tuple[TenantStep, ...] = (
    desired.company_and_branch,
    *(each for each in desired.PHASES["Realm"] if each is not realm.create_realm),
    clients.create_angular_client,
    clients.create_mobile_client,
    desired.apply_overlays,
)


def scope_of(t: ChangeState) -> Scope:
    return Scope.between(t.before, t, _STEPS)


async def plan_for(t: ChangeState) -> Plan:
    """Plans the values that the change of spec affects. If it affects none, Keycloak is not asked."""
    scope = scope_of(t)
    return (await planner.plan(t, scope.steps, scope)).plan if scope.descriptions else Plan()


@dataclass(frozen=True)
class RealmUpdate(Resource):
    """The new values in the realm. A change that is not safe is made only if a confirmed preview listed it."""

    needs = (KEYCLOAK,)
    needs_undo = True

    t: ChangeState = field(repr=False)

    def describe(self) -> str:
        return f"The new values in realm {self.t.realm_name}"

    async def ensure(self) -> Json:
        t, approval = self.t, Approval.of(self.t)
        await t.own_realm.existing()
        # A costly removal needs no agreement, because its resource leaves it to a person.
        changes = [each for each in (await plan_for(t)).changes if each.action is not ChangeAction.DELETE]
        if unseen := [each.sentence for each in changes if not approval.covers(each)]:
            remedy = "Once this run is compensated, preview the change, and confirm that preview."
            cause = f"This was not in a preview: {' '.join(unseen[:5])}"
            raise Permanent(cause, remedy, clean=True, action="compensate")
        return await self._move(t.before, t, scope_of(t))

    async def remove(self) -> None:
        if await self.t.own_realm.ours():
            await self._record_what_was_done()
            await self._move(self.t, self.t.before, scope_of(self.t).reversed())

    async def preview_undo(self) -> list[Consequence]:
        return [Consequence(Fate.REMOVED, self.describe(), "The former ones come back.")]

    async def _record_what_was_done(self) -> None:
        """Enters in the inventory what a failed attempt did, since only that can be taken back.

        The realm no longer has the values from before that attempt. Those that no preview showed return to defaults.
        """
        t, scope = self.t, scope_of(self.t)
        found = (await planner.plan(t, scope.steps, scope)).inventory
        for entry in [each for each in found.changes.values() if each and "before" in each.applied]:
            shown = {each.key: each.found for each in Approval.of(t).plan.changes if each.resource == entry.key}
            known = t.inventory.entries[entry.key].applied.get("before", {}) if entry.key in t.inventory.entries else {}
            before = {path: value for path, value in (shown | known).items() if path in entry.applied["before"]}
            found.note(entry.key, entry.what, entry.id, entry.applied | {"before": before})
        t.inventory.merge(found)

    async def _move(self, old: ExistingTenant, new: ExistingTenant, scope: Scope) -> Json:
        """The realm's display name is the tenant's own to set, so it follows only while it has the old value."""
        found = await new.own_realm.existing()
        if found.get("displayName") == old.company_name_en and "displayName" not in new.contents().file.realm:
            await Settings(new.realm, "The realm’s display name", {"displayName": new.company_name_en}).ensure()
        return await applier.apply_now(new, scope)


@dataclass(frozen=True)
class AccountNameUpdate(Resource):
    """The corrected name on one of the owner's accounts. A name that its holder has chosen stays."""

    needs_undo = True

    user: User  # with the new name
    former: str

    @property
    def needs(self) -> tuple[str, ...]:
        return self.user.needs

    def describe(self) -> str:
        return f"The new name on the account of {self.user.email} in realm {self.user.realm.name}"

    async def ensure(self) -> Json:
        if await self._rename(self.former, self.user.name):
            return {}
        note = f"{self.user.describe()} was not renamed, because it is gone or did not have the former name."
        return {f"{NOTE}name.{self.user.realm.name}": note}

    async def remove(self) -> None:
        await self._rename(self.user.name, self.former)

    async def preview_undo(self) -> list[Consequence]:
        return [Consequence(Fate.REMOVED, self.describe(), "The former one comes back.")]

    async def _rename(self, old: str, new: str) -> bool:
        """Returns whether the account has the new name afterwards."""
        if (account := await self.user.by_id()) is None:
            return False
        now = {key: account.get(key) or "" for key in name_fields(old)}
        if now == name_fields(old):
            await self.user.realm.put("users", account["id"], body=account | name_fields(new))
        return now in (name_fields(old), name_fields(new))


@dataclass(frozen=True)
class CompanyRowsUpdate(Resource):
    """The new values in the ERP's rows for the company, its branch and an owner who stays."""

    needs = (ERP_SERVER,)
    needs_undo = True

    login: Login
    new: TenantState = field(repr=False)
    old: TenantState = field(repr=False)

    def describe(self) -> str:
        return "The new values in the rows of the company, the branch and the owner"

    async def ensure(self) -> Json:
        await self._write(self.new, self.old)
        return {}

    async def remove(self) -> None:
        await self._write(self.old, self.new)

    async def preview_undo(self) -> list[Consequence]:
        return [Consequence(Fate.REMOVED, self.describe(), "The former ones come back.")]

    async def _write(self, to: TenantState, since: TenantState) -> None:
        """Writes only the values that change, because the tenant may have edited the rest."""
        with_owner = to.owner_email == since.owner_email  # A new owner gets a row of their own.
        async with self.login.raw() as db:
            for (table, column, row), value in _cells(to).items():
                if value != _cells(since)[table, column, row] and (with_owner or table != "users"):
                    await db.execute(f"UPDATE {table} SET {column} = $1 WHERE id::text = $2", value, row)


def _cells(t: TenantState) -> dict[tuple[str, str, str], str | None]:
    return {
        ("companies", "name_en", t.company_id): t.company_name_en,
        ("companies", "name_ar", t.company_id): t.company_name_ar,
        ("branches", "name_en", t.branch_id): t.branch_name,
        ("branches", "name_ar", t.branch_id): t.branch_name_ar,
        ("users", "name", t.get("erp_user_id")): t.owner_name,
        ("users", "phone", t.get("erp_user_id")): t.phone,
    }
