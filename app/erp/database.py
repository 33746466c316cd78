"""A tenant's own database, and the login role that can reach it and no other.

Ownership: the role is created together with a comment that names its tenant, and the database is created with
that role as its owner. Their object ids find them after a rename or a lost comment, but only in the cluster that
gave them: in one restored from a dump, the same numbers mean other things.
"""

import base64
import hashlib
import hmac
import os
from dataclasses import dataclass, field
from typing import ClassVar, Protocol

import asyncpg

from app.database.connect import literal, quoted
from app.erp import connection_blocking
from app.erp.base import Database
from app.erp.server import ERP_SERVER, MARK, Server, reusing_connections
from app.saga import calls
from app.saga.errors import Clash, Permanent
from app.saga.inventory import Inventory
from app.saga.resource import Consequence, Difference, Fate, Kind, Resource, Risk, data_loss_difference
from app.saga.run import NOTE, Json

_CLUSTER = "SELECT system_identifier::text FROM pg_control_system()"
_ROLES = """
SELECT oid::text, rolname AS name, rolcanlogin AS can_log_in, shobj_description(oid, 'pg_authid') AS mark
FROM pg_roles WHERE rolname = $1 OR oid::text = $2 OR shobj_description(oid, 'pg_authid') = $3
"""
_DATABASES = """
SELECT oid::text, datname AS name, datallowconn AND datconnlimit <> 0 AS open,
       shobj_description(datdba, 'pg_authid') AS mark, datdba::text AS owner,
       has_database_privilege('public', oid, 'CONNECT') AS open_to_every_role
FROM pg_database WHERE datname = $1 OR oid::text = $2
"""
_LEFT_BY_A_RESTORE = """
SELECT datname FROM pg_database WHERE pg_get_userbyid(datdba) = $1 AND datname ~ '^tenantry_(staging|former)_'
"""
_END_SESSIONS = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = $1"


@dataclass(frozen=True)
class TenantDatabase(Database):
    """A database that Tenantry creates for a tenant, with its login role."""

    needs_undo = is_marked = True
    difference_phrases: ClassVar = {
        "can_log_in": "are blocked: the role may not log in",
        "open": "are blocked: the database takes no connections",
        "open_to_every_role": "are not private: every role may connect",
        "takes_our_password": "have a different password from Tenantry’s",
        "is_marked": "have lost Tenantry’s ownership comment",
    }

    server: Server
    name: str
    owner: str
    password: str = field(repr=False)
    inventory: Inventory = field(default_factory=Inventory, repr=False, compare=False)
    key_id: str = ""

    def describe(self) -> str:
        return f"Database {self.name} and its login role"

    def wanted(self) -> Json:
        names = {"database_name": self.name, "role_name": self.name, "is_marked": True}
        return names | {"can_log_in": True, "open": True, "open_to_every_role": False, "takes_our_password": True}

    def facts(self, found: Json) -> Json:
        return {"database": self.name}

    async def ensure(self) -> Json:
        async with reusing_connections():
            facts = await super().ensure()
        await self.server.open_public_schema(self.name)
        return facts

    async def look(self) -> Json:
        async with self.server.as_admin() as admin:
            return await self._lookup(admin)

    async def find(self) -> Json | None:
        found = await self.look()
        for kind in ("database", "role"):
            if found[f"has_{kind}"] and found[f"{kind}_name"] != self.name:
                raise Clash(
                    f"A {kind} named {self.name} already exists, and this run did not create it.",
                    "It was left untouched. Have its owner rename or remove it and retry, or undo the run.",
                )
        if not (found["our_database"] and found["our_role"]):
            return None
        reachable = found["open"] and found["can_log_in"] and found["database_name"] == found["role_name"] == self.name
        return found | {"is_reachable": reachable, "takes_our_password": not reachable or await self.takes_password()}

    async def takes_password(self) -> bool:
        return await self.server.login(self.name, self.password).works()

    async def create(self) -> None:
        name = quoted(self.name)
        async with self.server.as_admin() as admin:
            found = await self._lookup(admin)
            if not found["our_role"]:
                await self._create_role(admin, "LOGIN")
            if found["our_database"]:
                await admin.execute(f"ALTER DATABASE {quoted(found['database_name'])} OWNER TO {name}")
                return
            owner = quoted(found["role_name"] or self.name)
            try:  # closed until `correct` has revoked the other roles' access
                await admin.execute(
                    f"CREATE DATABASE {name} OWNER {owner} TEMPLATE template0 ENCODING 'UTF8' ALLOW_CONNECTIONS false"
                )
            except (asyncpg.DuplicateDatabaseError, asyncpg.UniqueViolationError):
                return  # an earlier attempt's request has landed, or someone else's: reading back tells

    async def ensure_role(self) -> str:
        """Returns the name of the tenant's role. A missing one is created, and cannot log in yet."""
        await self.find()  # which fails if someone else's has the name
        async with self.server.as_admin() as admin:
            if name := (await self._lookup(admin))["role_name"]:
                return str(name)
            await self._create_role(admin, "NOLOGIN")
        return self.name

    async def correct(self, found: Json) -> None:
        name = quoted(self.name)
        async with self.server.as_admin() as admin:
            for kind in ("role", "database"):
                if found[f"{kind}_name"] != self.name:
                    await admin.execute(f"ALTER {kind} {quoted(found[f'{kind}_name'])} RENAME TO {name}")
            await admin.execute(
                f"REVOKE ALL ON DATABASE {name} FROM PUBLIC;"
                f"ALTER ROLE {name} LOGIN PASSWORD '{verifier(self.password)}'; {self._marking}"
            )
            await connection_blocking.unblock(admin, self.name, self.inventory)

    async def remove(self) -> None:
        async with self.server.as_admin() as admin:
            while (found := await self._lookup(admin))["our_database"]:  # the one that we made may have been replaced
                await self._drop(admin, found)
            if found["our_role"]:
                for (left,) in await admin.fetch(_LEFT_BY_A_RESTORE, found["role_name"]):
                    await self._drop(admin, found | {"database_name": left})
                await admin.execute(f"DROP ROLE IF EXISTS {quoted(found['role_name'])}")
                calls.note(self.describe(), calls.Effect.REMOVED)
        self.inventory.drop(self.inventory_key)

    async def set_login(self, allowed: bool) -> None:
        """Allows or blocks logins to the database.

        Where no other role may connect, the database keeps its connection limit. Tenantry's own role can then still
        dump it, on a managed server that has no superuser to do so.
        """
        async with self.server.as_admin() as admin:
            found = await self._lookup(admin)
            role, database = found["role_name"], found["database_name"]
            if role:
                await admin.execute(f"ALTER ROLE {quoted(role)} {'LOGIN' if allowed else 'NOLOGIN'}")
            if database and allowed:
                await connection_blocking.unblock(admin, database, self.inventory)
            elif database and await connection_blocking.others_can_connect(admin, database):
                await connection_blocking.block(admin, database, self.inventory)
            if not allowed:
                await connection_blocking.end_sessions(admin, database, role)

    async def set_password(self) -> None:
        if name := (await self.look())["role_name"]:
            async with self.server.as_admin() as admin:
                await admin.execute(f"ALTER ROLE {quoted(name)} PASSWORD '{verifier(self.password)}'")

    async def preview_undo(self) -> list[Consequence]:
        found = await self.look()
        return [
            Consequence(Fate.REMOVED, f"{title} {found[f'{kind}_name']}")
            if found[f"our_{kind}"]
            else Consequence(Fate.KEPT, f"{title} {self.name}", "It existed before this run.")
            for kind, title in (("database", "Database"), ("role", "Database role"))
            if found[f"has_{kind}"] or found[f"our_{kind}"]
        ]

    @property
    def _mark(self) -> str:
        return MARK + self.owner

    def _missing(self) -> Difference:
        return data_loss_difference(self.describe(), f"Database {self.name} is gone.")

    async def _create_role(self, admin: asyncpg.Connection, login: str) -> None:
        await admin.execute(  # one query string is one transaction
            f"CREATE ROLE {quoted(self.name)} {login} PASSWORD '{verifier(self.password)}';"
            f"{self._marking}; GRANT {quoted(self.name)} TO CURRENT_USER"
        )

    @property
    def _marking(self) -> str:
        return f"COMMENT ON ROLE {quoted(self.name)} IS {literal(self._mark)}"

    async def _drop(self, admin: asyncpg.Connection, found: Json) -> None:
        """Drops the database.

        FORCE gives up at a process that our role may not end. A plain drop stops autovacuum and waits for others.
        """
        drop = f"DROP DATABASE IF EXISTS {quoted(found['database_name'])}"
        try:
            await admin.execute(f"{drop} WITH (FORCE)")
        except asyncpg.InsufficientPrivilegeError:
            await admin.execute(_END_SESSIONS, found["role_name"])
            await admin.execute(drop)

    async def _lookup(self, admin: asyncpg.Connection) -> Json:
        """Looks up the database and the role.

        `has_…` says that something has the name, and `our_…` that ours is there, under whatever name.
        """
        cluster = await _cluster(admin)
        made_in, role_id, database_id = (self.inventory.id_of(self.inventory_key) or "//").split("/")
        if not cluster or made_in != cluster:
            role_id = database_id = ""
        roles = await admin.fetch(_ROLES, self.name, role_id, self._mark)
        databases = await admin.fetch(_DATABASES, self.name, database_id)
        role = _one(roles, mark=self._mark, name=self.name) or _one(roles, oid=role_id) or _one(roles, mark=self._mark)
        database = _one(databases, name=self.name, owner=role.get("oid")) or _one(databases, oid=database_id)
        found = {
            "id": f"{cluster}/{role.get('oid')}/{database.get('oid')}",
            "is_marked": role.get("mark") == self._mark,
        }
        for kind, ours, listed in (("database", database, databases), ("role", role, roles)):
            named = _one(listed, name=self.name)
            if named and not ours and self.inventory_entry and not str(named["mark"]).startswith(MARK):
                raise self._cannot_tell(kind)
            found |= {f"has_{kind}": bool(named), f"our_{kind}": bool(ours), f"{kind}_name": ours.get("name")}
        return found | {key: (role | database).get(key) for key in ("can_log_in", "open", "open_to_every_role")}

    def _cannot_tell(self, kind: str) -> Permanent:
        return Permanent(
            (
                f"The {kind} {self.name} has been replaced and lacks Tenantry’s ownership comment, so Tenantry "
                "cannot tell whose it is."
            ),
            f"If it is this tenant’s: COMMENT ON ROLE {self.name} IS '{self._mark}', and let that role own the "
            "database. If not, have it renamed. Then try again.",
        )


class SuspendableDatabase(Protocol):
    """A tenant's database whose logins can be blocked and whose password can be set."""

    @property
    def name(self) -> str: ...

    @property
    def server(self) -> Server: ...

    async def look(self) -> Json:
        """Looks up the database. The result has `can_log_in`, and `database_name`, which is None if it is gone."""

    async def set_login(self, allowed: bool) -> None: ...

    async def set_password(self) -> None: ...

    async def takes_password(self) -> bool:
        """True if Tenantry's password works. It can be asked only while the database takes logins."""

    @property
    def is_due_a_new_password(self) -> bool: ...


@dataclass(frozen=True)
class LoginDisabled(Resource):
    """Blocks logins to a tenant's database. Its undo puts the login back as it was."""

    needs = (ERP_SERVER,)
    needs_undo = True

    database: SuspendableDatabase
    was_allowed: bool = True

    @property
    def stable_key(self) -> str:
        return Database.inventory_key

    def describe(self) -> str:
        return f"The block on logins to database {self.database.name}"

    async def ensure(self) -> Json:
        await self.database.set_login(False)
        async with self.database.server.as_admin() as admin:
            left = await connection_blocking.sessions_out_of_reach(admin, self.database.name)
        return {NOTE + "sessions": left} if left else {}

    async def remove(self) -> None:
        if self.was_allowed:
            await self.database.set_login(True)

    async def preview_undo(self) -> list[Consequence]:
        if self.was_allowed:
            return [Consequence(Fate.REMOVED, self.describe(), "The application can connect again.")]
        return [Consequence(Fate.KEPT, self.describe(), "It was disabled before.")]

    async def compare(self) -> list[Difference]:
        name, found = self.database.name, await self.database.look()
        if not found["database_name"]:
            return [data_loss_difference(f"Database {name}", f"Database {name} is gone.", can_be_recreated=False)]
        async with self.database.server.as_admin() as admin:
            is_open = found["can_log_in"] or await connection_blocking.others_can_connect(admin, found["database_name"])
            left = await connection_blocking.sessions_out_of_reach(admin, found["database_name"])
        if is_open:
            sentence = f"Database {name} takes logins, although the tenant is suspended."
            return [Difference(self.describe(), "can_log_in", False, True, sentence=sentence, risk=Risk.SAFE)]
        if found.get("is_left_out_of_dumps"):
            sentence = f"Database {name} is blocked in a way that makes pg_dumpall leave it out."
            return [
                Difference(self.describe(), "is_left_out_of_dumps", False, True, Kind.BEHIND, sentence, risk=Risk.SAFE)
            ]
        sessions = Difference(self.describe(), "sessions", "none", "some", sentence=left)
        return [sessions.with_risk(Risk.MANUAL, "They can still write.")] if left else []


async def _cluster(admin: asyncpg.Connection) -> str:
    try:
        return str(await admin.fetchval(_CLUSTER))
    except asyncpg.InsufficientPrivilegeError:  # a managed server may keep it to itself, which leaves the mark
        return ""


def _one(rows: list[asyncpg.Record], **having: object) -> Json:
    return next((dict(row) for row in rows if all(row[key] == value for key, value in having.items())), {})


def verifier(password: str) -> str:
    """Returns a password's SCRAM verifier, so that the password itself is never in a statement or a server's log."""
    salt, rounds = os.urandom(16), 4096
    salted = hashlib.pbkdf2_hmac("sha256", password.encode(), salt, rounds)
    stored = hashlib.sha256(hmac.digest(salted, b"Client Key", "sha256")).digest()
    server = hmac.digest(salted, b"Server Key", "sha256")
    salt64, stored64, server64 = (base64.b64encode(part).decode() for part in (salt, stored, server))
    return f"SCRAM-SHA-256${rounds}:{salt64}${stored64}:{server64}"
