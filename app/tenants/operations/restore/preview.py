"""What the preview of a restore, a move or a sandbox says."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from app.keycloak.copying import reading
from app.saga.run import Json
from app.saga.running.engine import Engine
from app.tenants.announcing import issuer_of
from app.tenants.backups.records import DATABASE, REALM
from app.tenants.backups.stored import StoredBackup
from app.tenants.operation import Preview
from app.tenants.operations.restore.database import with_entries
from app.tenants.planning.deferred import new_migrations
from app.tenants.planning.plan import Plan
from app.tenants.provision.existing import ExistingTenant
from app.tenants.records import TenantRecord
from app.wording import counted, some_of

_MOST_NAMED = 20


@dataclass(frozen=True)
class Account:
    """What a preview compares of one user."""

    name: str
    is_enabled: bool
    credentials: frozenset[str] | None  # None where they cannot be read

    @classmethod
    def of(cls, user: Json, has_credentials: bool) -> "Account":
        # An OTP's counter is in its other field, which changes at each use.
        secrets = frozenset(each["secretData"] for each in user.get("credentials", ()) if "secretData" in each)
        return cls(user["username"], user["enabled"], secrets if has_credentials else None)


def about_users(then: dict[str, Account], now: dict[str, Account]) -> Iterator[str]:
    """Yields a sentence for each way in which a restored realm's users would differ. Both are given by their ids."""
    both = [(then[key], now[key]) for key in then.keys() & now.keys()]
    groups = {
        "{} deleted since will come back": [each for key, each in then.items() if key not in now],
        "{} created since will be lost": [each for key, each in now.items() if key not in then],
        "{} disabled since will be enabled again": [old for old, new in both if old.is_enabled and not new.is_enabled],
        "{} will get back an old password or second factor": [
            old
            for old, new in both
            if None not in (old.credentials, new.credentials) and old.credentials != new.credentials
        ],
    }
    for sentence, accounts in groups.items():
        if names := sorted(each.name for each in accounts):
            yield f"{sentence.format(counted(len(names), 'user'))}: {some_of(names, _MOST_NAMED)}."


async def add_details(engine: Engine, tenant: TenantRecord, prepared: Preview) -> Preview:
    """Adds the migrations that the backup lacks, and how the realm's users would change."""
    inputs, summary = prepared.inputs, list(prepared.summary)
    if prepared.obstacles:
        return prepared
    t = await ExistingTenant.load(engine, tenant.spec, inputs)
    backup = await StoredBackup.open(t.services, tenant.id, inputs["backup"])
    if REALM in inputs["closes"] and await t.own_realm.ours():
        then = {user["id"]: Account.of(user, backup.record.has_credentials) async for user in backup.users()}
        summary += [*about_users(then, await _accounts(t))] or ["The same users exist now as then."]
    migrations = new_migrations(with_entries(t, backup.inventory)) if DATABASE in inputs["restores"] else []
    return replace(prepared, summary=summary, plan=Plan(migrations))


async def _accounts(t: ExistingTenant) -> dict[str, Account]:
    if database_url := t.services.keycloak_database_url(t.get("cell")):
        async with reading.reader(t.realm, database_url) as realm:
            return {user["id"]: Account.of(user, True) async for user in realm.users()}
    return {user["id"]: Account.of(user, False) async for page in reading.pages(t.realm, "users") for user in page}


async def about_the_issuer(engine: Engine, tenant: TenantRecord, cell: str) -> tuple[list[str], Json]:
    """Returns what a change of cell does to the issuer of the tenant's tokens, as sentences and for the API."""
    async with engine.db.connect() as db:
        old, new = (
            await issuer_of(db, engine.services, tenant.id),
            await issuer_of(db, engine.services, tenant.id, cell),
        )
    reply = {"issuer": new, "issuer_changes": old != new}
    if old == new:
        return [f"The issuer stays {old}."], reply
    lines = [
        f"The issuer changes from {old} to {new}. The application must take it from the catalog.",
        "Passkeys belong to a host name, so they stop working if that changes. One-time codes still work.",
    ]
    if tenant.spec.sso:
        lines.append("The customer must enter the new addresses at their own identity provider, or its sign-ins fail.")
    return lines, reply
