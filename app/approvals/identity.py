"""The identity participant's work in Keycloak, as two small sagas, so that it has retries and an undo."""

from dataclasses import dataclass, field
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncEngine

from app.approvals import store
from app.approvals.events import EventOrigin, emit
from app.approvals.flows import IDENTITY, EventType, Status
from app.keycloak.addresses import AddressHolder, has_proven_address, unproven
from app.keycloak.admin import KEYCLOAK
from app.keycloak.base import MARK, attribute, first
from app.keycloak.groups import Role
from app.keycloak.realms import ProfileAttribute, Realm
from app.keycloak.users import User, UserRole
from app.saga.authority import Rule
from app.saga.commit import Commit
from app.saga.definition import OnFailure, Phase, Saga, Skip, step
from app.saga.delivery.inbox import Receipt
from app.saga.errors import Permanent
from app.saga.resource import Consequence, Fate, Resource
from app.saga.run import Json, Run
from app.saga.running.engine import Tx
from app.saga.state import Value
from app.saga.status import UNDOING, Action, RunStatus
from app.tenants import records
from app.tenants.provision.owner_account import PasswordLink
from app.tenants.provision.state import TenantState
from app.tenants.spec import Stage
from app.tenants.tables import inventory
from app.wording import some_of

RUN_CHANGED = "tenantry.access.run-changed"


class GrantState(TenantState):
    """The state of a run that grants a role or a guest's access."""

    is_handed_over = True

    request_id = Value[str]()
    user_email = Value[str]()
    user_name = Value[str]()
    role = Value[str]()
    account_id = Value[str | None]()
    had_role = Value[bool | None]()

    @property
    def account(self) -> User:
        return AddressHolder(self.realm, self.user_email, "", known_id=self.account_id)

    @property
    def grant(self) -> UserRole:
        return UserRole(self.realm, self.account, Role(self.realm, self.role), slot=f"grant:{self.request_id}")

    @property
    def tenants_realm(self) -> Realm:
        return Realm(self.realm, "", owner=self.tenant_id)


async def _require(realm: Realm) -> None:
    if not await realm.ours():
        raise Permanent(f"{realm.describe()} is no longer this tenant’s.", clean=True)


@dataclass(frozen=True)
class StillActive(Resource):
    """A check that the tenant is still active."""

    db: AsyncEngine
    tenant_id: UUID

    def describe(self) -> str:
        return "The tenant is active"

    async def ensure(self) -> Json:
        async with self.db.connect() as db:
            if (await records.by_id(db, self.tenant_id)).stage is not Stage.ACTIVE:
                raise Permanent("The tenant is no longer active.", clean=True)
        return {}


@dataclass(frozen=True)
class RoleSnapshot(Resource):
    """A snapshot of whether the user already has the role.

    It is a step of its own, so that the fact is committed before anything changes it.
    """

    needs = (KEYCLOAK,)

    realm: Realm
    grant: UserRole

    def describe(self) -> str:
        return f"Whether {self.grant.user.email} has the role {self.grant.role.name} already"

    async def ensure(self) -> Json:
        await _require(self.realm)
        account = await self.grant.user.find()
        if account is None:
            raise Permanent(f"{self.grant.user.email} has no account in realm {self.realm.realm.name}.")
        if not await has_proven_address(self.realm.realm, account):
            raise unproven(self.realm.realm, account, self.grant.user.email)
        return {"account_id": account["id"], "had_role": await self.grant.find() is not None}


@dataclass(frozen=True)
class RemainingRoleCheck(Resource):
    """A check, at the end of an undo, of whether the user still has the role in another way.

    An undo adds no facts to its run, so the finding waits in the inventory until the request is told.
    """

    needs = (KEYCLOAK,)

    g: GrantState = field(repr=False)

    def describe(self) -> str:
        return f"A check of whether {self.g.user_email} keeps the role when this request ends"

    async def remove(self) -> None:
        g = self.g
        if g.account_id and await g.tenants_realm.ours() and (how := await self._how_held(g.account_id)):
            remedy = "If they should lose it, change that in Keycloak."
            finding = f"{g.user_email} kept the role {g.role}, {how}. {remedy}"
            g.inventory.note(_remaining_key(g.request_id), finding, None, {})

    async def _how_held(self, account_id: str) -> str | None:
        realm, role = self.g.realm, await self.g.grant.role.find()

        async def has_it(*holder: str, composite: bool = True) -> bool:
            held = await realm.find(*holder, "role-mappings", "realm", *(["composite"] if composite else []))
            return bool(role and first(held, id=role["id"]))

        if not await has_it("users", account_id):
            return None
        if await has_it("users", account_id, composite=False):
            return "because it was given to them apart from this request"
        groups = await realm.get("users", account_id, "groups", max=1000)
        paths = [each["path"] for each in groups if await has_it("groups", each["id"])]
        return f"through the group {some_of(paths)}" if paths else "through another role or a parent group"


def _remaining_key(request_id: str) -> str:
    return f"remaining-role:{request_id}"


@dataclass(frozen=True)
class RoleGrant(Resource):
    """A role that is granted to a user. An undo withdraws it."""

    needs = (KEYCLOAK,)
    needs_undo = True

    realm: Realm
    grant: UserRole

    def describe(self) -> str:
        return self.grant.describe()

    async def ensure(self) -> Json:
        await _require(self.realm)
        return await self.grant.ensure()

    async def remove(self) -> None:
        if await self.realm.ours():  # its subdomain may have passed to another tenant
            await self.grant.withdraw()

    async def preview_undo(self) -> list[Consequence]:
        return [Consequence(Fate.REMOVED, self.describe())]


@dataclass(frozen=True)
class Guest(Resource):
    """A guest's account, marked with its request. An account that was there before is neither used nor deleted."""

    needs = (KEYCLOAK,)
    needs_undo = is_marked = True

    realm: Realm
    user: User
    request_id: str

    def describe(self) -> str:
        return f"Guest account of {self.user.email} in realm {self.user.realm.name}"

    async def ensure(self) -> Json:
        await _require(self.realm)
        await ProfileAttribute(self.user.realm, MARK, "Created by Tenantry for").ensure()
        await self.user.ensure()
        account = await self._ours()
        if account is None:
            raise Permanent(f"{self.user.email} has an account in realm {self.user.realm.name} already.")
        return {"account_id": account["id"]}

    async def remove(self) -> None:
        if await self.realm.ours() and (account := await self._ours()):
            await self.user.realm.delete("users", account["id"])
        self.user.realm.inventory.drop(self.user.inventory_key)

    async def preview_undo(self) -> list[Consequence]:
        return [Consequence(Fate.REMOVED, self.describe())]

    async def _ours(self) -> Json | None:
        account = await self.user.find()
        is_ours = account and (account["id"] == self.user.known_id or attribute(account, MARK) == self.request_id)
        return account if is_ours else None


@step("NoteRoles", "Record what the user has")
def note_roles(g: GrantState) -> list[Resource]:
    return [StillActive(g.services.db, g.id), RoleSnapshot(g.tenants_realm, g.grant), RemainingRoleCheck(g)]


@step("GrantRole", "Grant the role")
def grant_role(g: GrantState) -> list[Resource] | Skip:
    if g.had_role or not g.role:
        return Skip("The user had it before, and keeps it." if g.role else "No role was asked for.")
    return [RoleGrant(g.tenants_realm, g.grant)]


@step("CreateGuestAccount", "Create the guest’s account")
def create_guest_account(g: GrantState) -> list[Resource]:
    mark = {"attributes": {MARK: [g.request_id]}}
    user = User(g.realm, g.user_email, g.user_name, mark, known_id=g.account_id, slot=f"guest:{g.request_id}")
    return [StillActive(g.services.db, g.id), Guest(g.tenants_realm, user, g.request_id)]


@step("InviteGuest", "Mail a password link")
def invite_guest(g: GrantState) -> list[Resource]:
    return [PasswordLink(g.services, g.account, g.app_url)]


async def _tell(tx: Commit, run: Run) -> None:
    """Reports that the run has completed, is being undone or was abandoned.

    This goes through the outbox: others lock the request and then its run, so we must not lock in the reverse order.
    """
    if run.status in UNDOING | {RunStatus.COMPLETED, RunStatus.ABANDONED}:
        await tx.publish(RUN_CHANGED, {"request_id": run.key, "run_id": str(run.id)}, run.id)


async def on_run_changed(tx: Tx, message: Json) -> Receipt:
    """Emits the event for the run's current status, so the order in which these messages arrive does not matter."""
    request = await store.load(tx.db, UUID(message["request_id"]), lock=True)
    run = await tx.lock(UUID(message["run_id"]))
    word = EventOrigin(IDENTITY, reason=run.problem.cause if run.problem else "")
    if run.status is not RunStatus.COMPLETED:
        request = await emit(tx, request, EventType.COMPENSATE, word)
    elif request.status == Status.APPROVED:
        request = await emit(tx, request, EventType.PROVISIONED, word)
    if run.status is RunStatus.COMPENSATED:
        finding = sa.delete(inventory).filter_by(tenant_id=request.tenant_id, key=_remaining_key(run.key))
        remains = await tx.db.scalar(finding.returning(inventory.c.what))
        await emit(tx, request, EventType.REVOKED, EventOrigin(IDENTITY, reason=remains or ""))
    return Receipt(f"Told the request that its run is {run.status}.", run.id)


def _why_not_abandon(g: GrantState) -> str | None:
    stuck = g.run.status is RunStatus.COMPENSATION_FAILED
    return "The access would stay in force with nothing to end it. Fix the cause, and retry." if stuck else None


_WITHDRAWN = "The request ends, and whatever it has granted is withdrawn."
_ACTIONS = {
    Action.COMPENSATE: Rule(
        means=_WITHDRAWN, afterwards="What this request had granted was withdrawn.", even_if_abandoned=True
    ),
    Action.ABANDON: Rule(
        means=_WITHDRAWN, afterwards="Its access lasts until it is compensated.", unless=_why_not_abandon
    ),
}


def _saga(name: str, title: str, phase: Phase[GrantState]) -> Saga[GrantState]:
    return Saga(
        name,
        title,
        1,
        GrantState,
        [phase],
        OnFailure.UNDO,
        searchable=["user_email"],
        on_status=_tell,
        actions=_ACTIONS,
    )


SAGAS = {
    "role-promotion": _saga("role-promotion", "Grant a role", Phase("Keycloak", note_roles, grant_role)),
    "b2b-access": _saga(
        "b2b-access", "Admit a guest", Phase("Keycloak", create_guest_account, grant_role, invite_guest)
    ),
}
