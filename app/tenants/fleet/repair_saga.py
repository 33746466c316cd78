"""repair-tenant: the steps that built a tenant, each narrowed to the resources that were listed as different."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import Any

from app.blueprint.parts import Part
from app.erp.database import LoginDisabled
from app.erp.identities import Identity, identity_of, rewrite
from app.erp.server import ERP_SERVER, Login
from app.keycloak.admin import KEYCLOAK
from app.keycloak.leftovers import leftovers
from app.keycloak.realm_file import realm as realm_file
from app.keycloak.realms import Realm
from app.keycloak.users import User
from app.saga.authority import Rule
from app.saga.definition import Phase, Saga, Skip, Step, step
from app.saga.errors import Permanent
from app.saga.inventory import Remembered
from app.saga.resource import Difference, Kind, Resource, Wrapper
from app.saga.run import Json
from app.saga.state import Value
from app.saga.status import Action
from app.tenants import next_check, records
from app.tenants.erp.saga import Erp, completed, database_migration, provision_erp, seed_user
from app.tenants.migration.people import LostAccounts, People
from app.tenants.migration.saga import create_companies_and_branches, create_keycloak_users, legacy_groups
from app.tenants.provision import groups, handover, realm, users
from app.tenants.provision.built_tenant import Later
from app.tenants.provision.owner_account import PasswordLink
from app.tenants.provision.saga import provision_tenant

ERP_OWNER = "database/owner"  # in the inventory: the id by which Tenantry last had the ERP know the owner
_GIVE_UP = "Compensate this run, which removes nothing. The next check shows what is due."


class _ErpAsItIsNow(Erp):
    @property
    def by_owner(self) -> Json:
        return dict.fromkeys(super().by_owner, self.inventory.id_of(ERP_OWNER) or self.identity_id)


class Repairing(Later):
    differences = Value[list[Json]]()
    restore_access = Value[bool | None]()  # an admin has chosen it
    recreate = Value[bool | None]()  # an admin has chosen to replace what is lost
    unattended = Value[bool | None]()  # it is part of a roll-out
    previewed = Value[str | None]()  # the `Services.digest` under which a roll-out was shown
    erp = Value[Json | None]()  # the state of the ERP's run, where Tenantry made the database
    erp_started_at = Value[str]()

    @property
    def as_erp(self) -> Erp | None:
        if self.erp is None:
            return None
        run = replace(self.run, state=self.erp, created_at=datetime.fromisoformat(self.erp_started_at))
        erp = _ErpAsItIsNow(run, self.engine)
        erp.inventory = self.inventory
        return erp

    def was_built_by(self, name: str) -> bool:
        """Or would be, had the blueprint had that part then."""
        if self.run.state.get("is_adopted"):
            return name in provision_tenant.steps
        return self.first is not None and name in self.engine.sagas[self.first.saga, self.first.version].steps

    @property
    def open_erp(self) -> Erp | None:
        """Nothing inside a suspended tenant's database can be looked at."""
        return None if self.is_suspended else self.as_erp


@dataclass(frozen=True)
class ErpKnowsAccount(Resource):
    """An owner's account that was made again has a new id. A row that names anyone else is the tenant's business."""

    needs = (KEYCLOAK, ERP_SERVER)

    login: Login
    erp_id: str
    account: User

    def describe(self) -> str:
        return f"The ERP’s link to the account of {self.account.email}"

    async def compare(self) -> list[Difference]:
        if await self._due() is None:
            return []
        sentence = f"The ERP still knows {self.account.email} by a former account."
        return [Difference(self.describe(), "", "the present account", "a former one", sentence=sentence)]

    async def ensure(self) -> Json:
        if change := await self._due():
            await rewrite(self.login, [change])
            await self._due()
        return {}

    async def _due(self) -> Identity | None:
        inventory, account = self.account.realm.inventory, await self.account.find()
        known = await identity_of(self.login, self.erp_id) if account else None
        if account and known == account["id"]:
            inventory.note(ERP_OWNER, self.describe(), known, {})
        elif account and known and known in (self.erp_id, inventory.id_of(ERP_OWNER)):
            return Identity(self.erp_id, known, account["id"])
        return None


@step("LinkErpUser", "Link the owner in the ERP", part=Part.COMPANY_ROWS)
def link_erp_user(t: Repairing) -> list[Resource]:
    erp = t.open_erp
    return [ErpKnowsAccount(erp.login, erp.identity_id, t.owner_account)] if erp else []


@step("ApplyOwnSteps", "Apply the blueprint’s own steps")
def apply_own_steps(t: Repairing) -> list[Resource]:
    return [each for own in t.own_steps for each in own.resources(t.as_first_run)]


@step("ApplyRealmFile", "Apply the realm file", timeout=timedelta(minutes=10), part=Part.TEMPLATE)
def apply_realm_file(t: Repairing) -> list[Resource]:
    others = [*_keys_of(groups.create_groups_and_admin, t), *(each.inventory_key for each in t.clients.values())]
    return realm_file.resources(t.contents(others), may_lose=not t.unattended)


@step("RemoveLeftovers", "Remove what the blueprint no longer gives")
def remove_leftovers(t: Repairing) -> list[Resource]:
    of_the_file = [*t.contents().entries, *(each.key for each in t.blueprint.realm.file.resources)]
    return [
        each
        for giver in (_in_realm(users.create_keycloak_user), groups.create_groups_and_admin)
        for each in leftovers(t.realm, giver.name, [*_keys_of(giver, t), *of_the_file], may_lose=not t.unattended)
    ]


def _keys_of(giver: Step[Repairing], t: Repairing) -> list[str | None]:
    return [each.inventory_key for each in giver.resources(t) if isinstance(each, Remembered)]


@step("SendPasswordLink", "Mail the owner a password link", optional=True)
def send_password_link(t: Repairing) -> list[Resource] | Skip:
    maker = groups.sync_user_to_business_owner_realm if t.has(Part.SHARED_OWNERS) else users.create_keycloak_user
    if not (t.restore_access and maker.name in [each["step"] for each in t.differences]):
        return Skip("The account with the owner’s password was not restored.")
    return [Mended(PasswordLink(t.services, t.password_account))]


def _in_realm(original: Step[Any], wants: Callable[[Repairing], Sequence[Resource]] | None = None) -> Step[Repairing]:
    resources = wants or original.resources
    return replace(original, wants=lambda t: resources(t) if t.was_built_by(original.name) else [])


def _in_erp(original: Step[Erp]) -> Step[Repairing]:
    def wants(t: Repairing) -> Sequence[Resource]:
        if erp := t.open_erp:
            return original.resources(erp)
        return [LoginDisabled(erp.database)] if original is database_migration and (erp := t.as_erp) else []

    return Step(original.name, original.title, wants, part=original.part or Part.ERP)


_names = list(provision_tenant.steps)
_REALM_STEPS = _names[_names.index(realm.create_realm.name) : _names.index(handover.trigger_erp_provisioning.name)]

# What a tenant should hold, by phase. Invoices, events and mail are things that happened, not things to compare.
_OF_AN_ORDER: dict[str, list[Step[Repairing]]] = {
    phase.title: [_in_realm(each) for each in phase.steps if each.name in _REALM_STEPS]
    for phase in provision_tenant.phases
    if phase.steps[0].name in _REALM_STEPS
}
_OF_AN_ORDER["ERP"] = [
    *(_in_erp(each) for each in provision_erp.steps.values() if each is not completed),
    link_erp_user,
]
DESCRIBED = _OF_AN_ORDER | {
    "Realm": [_OF_AN_ORDER["Realm"][0], apply_realm_file, *_OF_AN_ORDER["Realm"][1:]],
    "Migrated": [
        _in_realm(create_companies_and_branches, lambda t: legacy_groups(t.realm, t.get("groups"))),
        _in_realm(
            create_keycloak_users,
            lambda t: [LostAccounts(People(t.services, t.id), t.own_realm, t.get("first_realm_id"))],
        ),
    ],
    "Blueprint": [apply_own_steps, remove_leftovers],
}

# These give a person a way in.
ACCESS_STEPS = frozenset(
    each.name
    for each in (
        groups.sync_user_to_business_owner_realm,
        users.create_keycloak_user,
        create_keycloak_users,
        seed_user,
        link_erp_user,
    )
)


class Mended(Wrapper):
    """It can only be made so. Having no removal of its own is what keeps an undo off a live tenant."""

    async def ensure(self) -> Json:
        return await self.inner.ensure()


@dataclass(frozen=True)
class AsPreviewed(Mended):
    """Compares the resource again before it is applied, and stops at anything that nobody has agreed to.

    Applying a resource mends all its differences, also those that have come since it was listed. The list may be a day
    old, and an incident may have begun meanwhile.
    """

    t: Repairing = field(repr=False)
    step: str

    async def ensure(self) -> Json:
        if self.t.previewed not in (None, self.t.services.digest):
            raise Permanent("The blueprint is no longer the one that was previewed.", _GIVE_UP, action="compensate")
        if self.t.recreate and "" in self._listed_keys:
            return await self.inner.ensure()
        return await self.inner.ensure_after(self._review)

    @property
    def _listed_keys(self) -> set[str]:
        """The empty key stands for the whole resource, which was missing or could not be read."""
        return {each["key"] for each in self._listed}

    @property
    def _listed(self) -> list[Json]:
        return [each for each in self.t.differences if (each["step"], each["resource"]) == (self.step, self.describe())]

    def _was_listed_as_harmless(self, key: str) -> bool:
        """Whether it was shown as a plain change of the blueprint."""
        from_the_blueprint = (each for each in self._listed if each.get("kind") in (Kind.BEHIND, Kind.TO_REMOVE))
        return any(each["key"] == key and not each["caution"] for each in from_the_blueprint)

    def _review(self, differences: list[Difference]) -> None:
        for each in differences:
            if not self._is_agreed(each):
                cause = f"This was not in the preview: {each.sentence}"
                raise Permanent(cause, f"{_GIVE_UP} {each.caution}".strip(), action="compensate")

    def _is_agreed(self, difference: Difference) -> bool:
        keys = self._listed_keys
        if difference.kind is Kind.DATA_LOST:
            return False
        if difference.caution and self.t.unattended:
            return difference.kind is Kind.TO_REMOVE  # it leaves a costly removal undone by itself, with a note
        if difference.caution and self._was_listed_as_harmless(difference.key):
            return False
        if not (difference.caution or self.t.previewed):
            return True
        return not keys or not keys.isdisjoint({"", difference.key})  # restoring access applies unlisted resources too


@dataclass(frozen=True)
class StillOurs(Resource):
    """The list may be a day old, and a failed repair can be retried at any time."""

    needs = (KEYCLOAK,)

    realm: Realm

    def describe(self) -> str:
        return f"{self.realm.describe()} is still this tenant’s"

    async def ensure(self) -> Json:
        await self.realm.existing()
        return {}


def _narrowed(original: Step[Repairing], in_realm: bool) -> Step[Repairing]:
    def wants(t: Repairing) -> Sequence[Resource] | Skip:
        listed = {each["resource"] for each in t.differences if each["step"] == original.name}
        if original.name in ACCESS_STEPS and t.restore_access:  # all of it: a new account needs what the old one had
            due = original.resources(t) if any(each["step"] in ACCESS_STEPS for each in t.differences) else []
        elif original.name in ACCESS_STEPS and listed:
            return Skip("Only an admin restores access.")
        else:
            due = [each for each in original.resources(t) if each.describe() in listed] if listed else []
        if not due:
            return Skip("No difference was listed.")
        mended = [AsPreviewed(each, t, original.name) for each in due]
        return [*([StillOurs(t.own_realm)] if in_realm else []), *mended]

    return replace(original, wants=wants)


def _phases(described: dict[str, list[Step[Repairing]]]) -> list[Phase[Repairing]]:
    return [
        Phase(title, *(_narrowed(each, title != "ERP" and each.name != realm.create_realm.name) for each in steps))
        for title, steps in described.items()
    ]


def as_listed(step_name: str, resource: Resource, difference: Difference) -> dict[str, Any]:
    is_access = step_name in ACCESS_STEPS and difference.kind is not Kind.CLASH
    return {"step": step_name, "resource": resource.describe()} | vars(
        replace(difference, kind=Kind.ACCESS) if is_access else difference
    )


PHASES = _phases(DESCRIBED)

repair_tenant: Saga[Repairing] = Saga(
    records.REPAIR_TENANT,
    "Repair a tenant",
    version=2,
    state=Repairing,
    timeout=timedelta(hours=12),  # the blueprint limits the migrations
    searchable=records.SEARCHABLE,
    on_status=next_check.again_when_finished,
    actions={
        Action.COMPENSATE: Rule(
            means="The repair is given up. What it has set right stays so, and nothing is removed.",
            afterwards="The repair was given up. Its undo removed nothing.",
        ),
        Action.ABANDON: Rule(
            means="The repair ends here. The next check lists what is left.",
            afterwards="The next check lists what is left.",
        ),
    },
    phases=[*PHASES, Phase("Done", send_password_link)],
)
repair_tenant_1 = replace(repair_tenant, version=1, phases=_phases(_OF_AN_ORDER))
