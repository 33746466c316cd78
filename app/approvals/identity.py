"""The identity participant's work in Keycloak, as two small sagas, so that it has retries and an undo."""

from dataclasses import dataclass
from uuid import UUID

from app.approvals import store
from app.approvals.events import Word, emit
from app.approvals.flows import IDENTITY, Happening, Status
from app.keycloak.admin import KEYCLOAK
from app.keycloak.base import MARK
from app.keycloak.groups import Role
from app.keycloak.realms import ProfileAttribute, Realm
from app.keycloak.users import User, UserRole
from app.saga.definition import OnFailure, Phase, Saga, Skip, step
from app.saga.engine import Tx
from app.saga.errors import Permanent
from app.saga.inbox import Receipt
from app.saga.resource import Consequence, Fate, Resource
from app.saga.run import Json, Run
from app.saga.state import Value
from app.saga.status import UNDOING, RunStatus
from app.tenants.owner_account import PasswordLink
from app.tenants.provision.state import TenantState

RUN_CHANGED = "tenantry.access.run-changed"


class Granting(TenantState):
    request_id = Value[str]()
    user_email = Value[str]()
    user_name = Value[str]()
    role = Value[str]()
    account_id = Value[str | None]()
    had_role = Value[bool | None]()

    @property
    def account(self) -> User:
        return User(self.realm, self.user_email, "", known_id=self.account_id)

    @property
    def grant(self) -> UserRole:
        return UserRole(self.realm, self.account, Role(self.realm, self.role))

    @property
    def tenants_realm(self) -> Realm:
        return Realm(self.realm, "", owner=self.tenant_id)


async def _require(realm: Realm) -> None:
    if not await realm.ours():
        raise Permanent(f"{realm.describe()} is no longer this tenant’s.", clean=True)


@dataclass(frozen=True)
class AsItWas(Resource):
    """A step of its own, so that the fact is committed before anything changes it."""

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
        return {"account_id": account["id"], "had_role": await self.grant.find() is not None}


@dataclass(frozen=True)
class Granted(Resource):
    needs = (KEYCLOAK,)
    needs_undo = True

    realm: Realm
    grant: UserRole

    def describe(self) -> str:
        return self.grant.describe()

    async def ensure(self) -> Json:
        return await self.grant.ensure()

    async def remove(self) -> None:
        if await self.realm.ours():  # its subdomain may have passed to another tenant
            await self.grant.withdraw()

    async def preview_undo(self) -> list[Consequence]:
        return [Consequence(Fate.REMOVED, self.describe())]


@dataclass(frozen=True)
class Guest(Resource):
    """Marked with its request. An account that was there before is neither used nor deleted."""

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

    async def preview_undo(self) -> list[Consequence]:
        return [Consequence(Fate.REMOVED, self.describe())]

    async def _ours(self) -> Json | None:
        account = await self.user.find()
        return account if account and account.get("attributes", {}).get(MARK) == [self.request_id] else None


@step("NoteRoles", "Note what the user has")
def note_roles(g: Granting) -> list[Resource]:
    return [AsItWas(g.tenants_realm, g.grant)]


@step("GrantRole", "Grant the role")
def grant_role(g: Granting) -> list[Resource] | Skip:
    if g.had_role or not g.role:
        return Skip("The user had it before, and keeps it." if g.role else "No role was asked for.")
    return [Granted(g.tenants_realm, g.grant)]


@step("CreateGuestAccount", "Create the guest’s account")
def create_guest_account(g: Granting) -> list[Resource]:
    user = User(g.realm, g.user_email, g.user_name, {"attributes": {MARK: [g.request_id]}}, known_id=g.account_id)
    return [Guest(g.tenants_realm, user, g.request_id)]


@step("InviteGuest", "Mail a password link")
def invite_guest(g: Granting) -> list[Resource]:
    return [PasswordLink(g.services, g.account)]


async def _tell(tx: Tx, run: Run) -> None:
    """Through the outbox: others lock the request and then its run, so we must not lock the other way round."""
    if run.status in UNDOING | {RunStatus.COMPLETED, RunStatus.ABANDONED}:
        await tx.publish(RUN_CHANGED, {"request_id": run.key, "run_id": str(run.id)}, run.id)


async def on_run_changed(tx: Tx, message: Json) -> Receipt:
    """Says how the run stands now, whatever the order in which these messages come."""
    request = await store.load(tx.db, UUID(message["request_id"]), lock=True)
    run = await tx.lock(UUID(message["run_id"]))
    word = Word(IDENTITY, reason=run.problem.cause if run.problem else "")
    if run.status is not RunStatus.COMPLETED:
        request = await emit(tx, request, Happening.COMPENSATE, word)
    elif request.status == Status.APPROVED:
        request = await emit(tx, request, Happening.PROVISIONED, word)
    if run.status is RunStatus.COMPENSATED:
        await emit(tx, request, Happening.REVOKED, Word(IDENTITY))
    elif run.status is RunStatus.ABANDONED:
        await emit(
            tx, request, Happening.REVOKED, Word(IDENTITY, reason="Its run was abandoned, so nothing was taken back.")
        )
    return Receipt(f"Told the request that its run is {run.status}.", run.id)


def _saga(name: str, title: str, phase: Phase[Granting]) -> Saga[Granting]:
    return Saga(name, title, 1, Granting, [phase], OnFailure.UNDO, searchable=["user_email"], on_status=_tell)


SAGAS = {
    "role-promotion": _saga("role-promotion", "Grant a role", Phase("Keycloak", note_roles, grant_role)),
    "b2b-access": _saga(
        "b2b-access", "Admit a guest", Phase("Keycloak", create_guest_account, grant_role, invite_guest)
    ),
}
