"""Each step replaces one kind of secret, and tells the application in its own commit.

A password that Tenantry derives has the id of its latest rotation in it. That id is a fact of the spec, so every later
run derives the new password, and none can derive an older one.
"""

from dataclasses import dataclass, field
from typing import ClassVar
from uuid import UUID

from app.blueprint.parts import Part
from app.erp import connection_blocking
from app.erp.server import ERP_SERVER
from app.keycloak import client_secrets
from app.keycloak.admin import KEYCLOAK, SHARED_KEYCLOAK
from app.keycloak.base import merged
from app.keycloak.brokering import SECRET_HASH, hash_of
from app.saga.authority import Rule, never
from app.saga.commit import Commit
from app.saga.definition import Phase, Saga, Skip, step
from app.saga.errors import Permanent
from app.saga.resource import Resource
from app.saga.run import NOTE, Json, Run
from app.saga.state import Value
from app.saga.status import Action, RunStatus, StepStatus
from app.tenants import next_check, records
from app.tenants.announcing import announce
from app.tenants.connection import confidential_clients
from app.tenants.platform import OWNERS_REALM
from app.tenants.provision.existing import ExistingTenant
from app.tenants.spec import CLIENTS_ROTATION, DATABASE_ROTATION, ROTATED_CLIENTS
from app.wording import some_of

DATABASE, CLIENTS = KINDS = "database", "clients"
_RESTORE_FIRST = "Abandon this run, restore the tenant from a backup, and rotate again."


class RotationState(ExistingTenant):
    """Its values are the spec that the tenant has afterwards."""

    rotates = Value[list[str]]()
    overlap = Value[bool]()
    former_secrets = Value[dict[str, str]]()  # a keyed hash of each, by the client's id

    def hash_of(self, client: Json) -> str:
        return self.services.derive_secret(f"client-secret:{client['secret']}")[:16]


@dataclass(frozen=True)
class Rotated(Resource):
    """The base class of the secrets that have been replaced."""

    facts: ClassVar[tuple[str, ...]]
    is_irreversible = True

    t: RotationState = field(repr=False)

    async def record(self, tx: Commit) -> Json:
        await _remember(tx, self.t.run, self.facts)
        return {}


class DatabasePassword(Rotated):
    """The new password of the login that the catalog gives out."""

    needs = (ERP_SERVER,)
    facts = (DATABASE_ROTATION,)

    def describe(self) -> str:
        return f"A new password for database {self.t.database.name}"

    async def ensure(self) -> Json:
        database = self.t.database
        if not (role := (await database.look())["role_name"]):
            raise Permanent(f"The login of database {database.name} is gone.", _RESTORE_FIRST, action="abandon")
        await database.set_password()
        if not self.t.overlap:
            async with database.server.as_admin() as admin:
                await connection_blocking.end_sessions(admin, None, role)
        await database.compare()  # which records that it takes the new password
        return {}


@dataclass(frozen=True)
class FormerSecrets(Resource):
    """Tells a repeated attempt which secrets it has replaced. Replacing one twice would cut its overlap short."""

    needs = (KEYCLOAK,)

    t: RotationState = field(repr=False)

    def describe(self) -> str:
        return "Which secret each client has now"

    async def ensure(self) -> Json:
        if not await self.t.own_realm.ours():
            raise Permanent(f"Realm {self.t.realm_name} is gone.", _RESTORE_FIRST, action="abandon")
        clients = await confidential_clients(self.t, self.t.realm_name)
        rotated = sorted({*self.t.all_values.get(ROTATED_CLIENTS, ()), *(each["clientId"] for each in clients)})
        return {"former_secrets": {each["id"]: self.t.hash_of(each) for each in clients}, ROTATED_CLIENTS: rotated}


class ClientSecrets(Rotated):
    """The new secrets of the clients that the catalog gives out, and of the broker client."""

    facts = (CLIENTS_ROTATION, ROTATED_CLIENTS)

    @property
    def needs(self) -> tuple[str, ...]:
        return (KEYCLOAK, SHARED_KEYCLOAK) if self.t.has(Part.SHARED_OWNERS) else (KEYCLOAK,)

    def describe(self) -> str:
        return f"New secrets for the clients of realm {self.t.realm_name}"

    async def ensure(self) -> Json:
        t, without_overlap = self.t, []
        await t.own_realm.existing()
        for client in await confidential_clients(t, t.realm_name):
            if t.former_secrets.get(client["id"]) == t.hash_of(client):
                await client_secrets.regenerate(t.realm, client)
            if not t.overlap:
                await client_secrets.invalidate_former(t.realm, client)
            elif not await client_secrets.keeps_former(t.realm, client):
                without_overlap.append(client["clientId"])
        if t.has(Part.SHARED_OWNERS):
            await self._replace_broker_secret()
        note = f"The realm’s policy does not cover {some_of(without_overlap)}, so the old secret has stopped working."
        return {NOTE + "overlap": note} if without_overlap else {}

    async def _replace_broker_secret(self) -> None:
        """Writes nothing but the secret, so that what someone has disabled during the incident stays disabled."""
        t, provider = self.t, ("identity-provider", "instances", OWNERS_REALM)
        if client := await t.broker_client.ours():
            await t.broker_client.replace_secret(client)
        if found := await t.realm.find(*provider):
            config = {"clientSecret": t.broker_secret, SECRET_HASH: hash_of(t.broker_secret)}
            await t.realm.put(*provider, body=merged(found, {"config": config}))


@step("RotateDatabasePassword", "Replace the database password")
def rotate_database_password(t: RotationState) -> list[Resource] | Skip:
    return [DatabasePassword(t)] if DATABASE in t.rotates else Skip("It was not asked for.")


@step("NoteClientSecrets", "Record which secrets the clients have")
def note_client_secrets(t: RotationState) -> list[Resource] | Skip:
    return [FormerSecrets(t)] if CLIENTS in t.rotates else Skip("It was not asked for.")


@step("RotateClientSecrets", "Replace the client secrets")
def rotate_client_secrets(t: RotationState) -> list[Resource] | Skip:
    return [ClientSecrets(t)] if CLIENTS in t.rotates else Skip("It was not asked for.")


async def _remember(tx: Commit, run: Run, facts: tuple[str, ...]) -> None:
    tenant_id = UUID(run.state["tenant_id"])
    await records.add_facts(tx.db, tenant_id, {name: run.state[name] for name in facts})
    await announce(tx, tenant_id, "rotated", (await records.by_id(tx.db, tenant_id)).stage)


async def _follow_status(tx: Commit, run: Run) -> None:
    """A step that was cut short may have replaced its secret. The spec takes the new one, so no repair goes back."""
    await next_check.again_when_finished(tx, run)
    if run.status is RunStatus.ABANDONED:
        for each, resource in ((rotate_database_password, DatabasePassword), (rotate_client_secrets, ClientSecrets)):
            if run.steps[each.name].status not in (StepStatus.PENDING, StepStatus.SKIPPED, StepStatus.SUCCEEDED):
                await _remember(tx, run, resource.facts)


rotate_secrets: Saga[RotationState] = Saga(
    records.ROTATE_SECRETS,
    "Rotate secrets",
    version=1,
    state=RotationState,
    searchable=records.SEARCHABLE,
    on_status=_follow_status,
    actions={
        Action.COMPENSATE: never("An old secret is never put back. Retry this run, or abandon it."),
        Action.ABANDON: Rule(
            "admin",
            "The run ends where it is. Some of the old secrets may still work, and the catalog may give a password "
            "that does not.",
            "Some of the old secrets may still work. Rotate them again.",
        ),
    },
    phases=[Phase("Rotate", rotate_database_password, note_client_secrets, rotate_client_secrets)],
)
