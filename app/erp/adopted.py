"""A database that was there before Tenantry. Its own roles and their passwords stay as they are.

Tenantry adds a login that acts as the database's owner, with a comment that names the tenant. That role's setting in
the database is what ties the two, also after a rename, or a restore from a dump.
"""

from dataclasses import dataclass, field
from typing import ClassVar

import asyncpg

from app.database.connect import literal, quoted
from app.erp import connection_blocking, owner_settings
from app.erp.base import Database
from app.erp.database import verifier
from app.erp.server import MARK, Login, Server
from app.saga import calls
from app.saga.errors import Permanent
from app.saga.inventory import Inventory
from app.saga.resource import Consequence, Difference, Fate, data_loss_difference
from app.saga.run import Json

_OURS = """
SELECT r.rolname AS role_name, d.datname AS database_name, d.datallowconn AND d.datconnlimit <> 0 AS can_log_in,
       NOT d.datallowconn AS is_left_out_of_dumps FROM pg_roles r
LEFT JOIN pg_db_role_setting s ON s.setrole = r.oid LEFT JOIN pg_database d ON d.oid = s.setdatabase
WHERE shobj_description(r.oid, 'pg_authid') = $1 ORDER BY d.datname = $2 DESC NULLS LAST
"""
_OWNER = """
SELECT rolname AS name, user AS us, shobj_description(r.oid, 'pg_authid') AS mark,
       rolsuper OR rolcreaterole OR pg_has_role(rolname, user, 'MEMBER') AS is_privileged,
       pg_has_role(r.oid, 'USAGE') AND pg_has_role(r.oid, 'MEMBER WITH ADMIN OPTION') AS is_ours_to_grant,
       pg_has_role('pg_signal_backend', 'USAGE') AS may_end_sessions, datallowconn AND datconnlimit <> 0 AS is_open
FROM pg_database JOIN pg_roles r ON r.oid = datdba WHERE datname = $1
"""
_END_SESSIONS = """
SELECT pg_terminate_backend(pid) FROM pg_stat_activity JOIN pg_roles r ON r.oid = usesysid
WHERE datname = $1 AND pid <> pg_backend_pid() AND (NOT rolsuper OR current_setting('is_superuser')::bool)
"""


@dataclass(frozen=True)
class Obstacle:
    """A reason why a database cannot be adopted."""

    cause: str
    command: str = ""  # that clears it away


@dataclass(frozen=True)
class AdoptedDatabase(Database):
    """A tenant's database that Tenantry did not create.

    `remove` drops it, as offboarding does. `forget` takes back only what the adoption added.
    """

    difference_phrases: ClassVar = {
        "can_log_in": "takes no connections",
        "takes_our_password": "has another password for Tenantry’s login",
        "has_owners_settings": "gives Tenantry’s login other settings than its owner has, such as search_path",
    }

    server: Server
    login: Login
    owner: str
    inventory: Inventory = field(repr=False, compare=False)
    key_id: str = ""

    @property
    def name(self) -> str:
        return self.login.database

    def describe(self) -> str:
        return f"Database {self.name}"

    def wanted(self) -> Json:
        return {"database_name": self.name, "can_log_in": True, "takes_our_password": True, "has_owners_settings": True}

    def facts(self, found: Json) -> Json:
        return {"database": self.name}

    async def obstacles(self) -> list[Obstacle]:
        async with self.server.as_admin() as admin:
            owner = await admin.fetchrow(_OWNER, self.name)
        if owner is None or not owner["is_open"]:
            return [Obstacle(f"There is no database {self.name} that takes connections.")]
        role, us = quoted(owner["name"]), quoted(owner["us"])
        if str(owner["mark"]).startswith(MARK):
            return [Obstacle(f"Database {self.name} was made by Tenantry, for another tenant.")]
        if owner["is_privileged"]:
            cause = (
                f"Database {self.name} belongs to {owner['name']}, which is a privileged role. "
                "A tenant’s login must not get its rights."
            )
            return [Obstacle(f"{cause} Give it and its tables to an ordinary role.")]
        needs = {
            Obstacle(
                f"Tenantry’s database role is not a member of the role {role}.",
                f"GRANT {role} TO {us} WITH ADMIN OPTION;",
            ): "is_ours_to_grant",
            Obstacle(
                "Tenantry’s database role is not allowed to end other sessions.", f"GRANT pg_signal_backend TO {us};"
            ): "may_end_sessions",
        }
        return [obstacle for obstacle, right in needs.items() if not owner[right]]

    async def look(self) -> Json:
        async with self.server.as_admin() as admin:
            return await self._lookup(admin)

    async def find(self) -> Json | None:
        async with self.server.as_admin() as admin:
            found = await self._lookup(admin)
            if not (name := found["database_name"]):
                return None
            ours = await owner_settings.of_role(admin, name, found["role_name"])
            found["has_owners_settings"] = ours == await owner_settings.of_owner(admin, name)
        is_reachable = found["can_log_in"] and found["database_name"] == self.name
        takes_it = not is_reachable or await self.takes_password()
        return found | {"is_reachable": is_reachable, "takes_our_password": takes_it}

    async def takes_password(self) -> bool:
        return await self.login.works()

    async def create(self) -> None:
        if obstacles := await self.obstacles():
            raise Permanent(obstacles[0].cause, f"{obstacles[0].command} Then retry.".strip(), clean=True)
        role = quoted(str(self.login.url.username))
        async with self.server.as_admin() as admin:
            owner = quoted((await admin.fetchrow(_OWNER, self.name))["name"])
            await admin.execute(  # one query string is one transaction
                f"DROP ROLE IF EXISTS {role}; CREATE ROLE {role} LOGIN PASSWORD '{self._verifier}' IN ROLE {owner};"
                f"COMMENT ON ROLE {role} IS {literal(MARK + self.owner)};"
                f"ALTER ROLE {role} IN DATABASE {quoted(self.name)} SET role = {owner}"
            )

    async def correct(self, found: Json) -> None:
        async with self.server.as_admin() as admin:
            if found["database_name"] != self.name:
                await admin.execute(f"ALTER DATABASE {quoted(found['database_name'])} RENAME TO {quoted(self.name)}")
            await owner_settings.copy_to(admin, self.name, found["role_name"])
        await self.set_password()
        await self.set_login(True)

    async def link(self, admin: asyncpg.Connection) -> None:
        """Ties Tenantry's login to the database that has the name now, such as a restored one."""
        role, owner = str(self.login.url.username), (await admin.fetchrow(_OWNER, self.name))["name"]
        await admin.execute(f"ALTER ROLE {quoted(role)} IN DATABASE {quoted(self.name)} SET role = {quoted(owner)}")
        await owner_settings.copy_to(admin, self.name, role)

    async def set_login(self, allowed: bool) -> None:
        """Allows or blocks logins.

        It does so for every role, since the application may use one that other databases share.
        """
        async with self.server.as_admin() as admin:
            if name := (await self._lookup(admin))["database_name"]:
                await (connection_blocking.unblock if allowed else connection_blocking.block)(
                    admin, name, self.inventory
                )
                if not allowed:
                    await connection_blocking.end_sessions(admin, name)

    async def set_password(self) -> None:
        async with self.server.as_admin() as admin:
            if name := (await self._lookup(admin))["role_name"]:
                await admin.execute(f"ALTER ROLE {quoted(name)} PASSWORD '{self._verifier}'")

    async def remove(self) -> None:
        async with self.server.as_admin() as admin:
            if name := (await self._lookup(admin))["database_name"]:
                await admin.execute(_END_SESSIONS, name)
                await admin.execute(f"DROP DATABASE IF EXISTS {quoted(name)}")
                calls.note(self.describe(), calls.Effect.REMOVED)
        await self.forget()

    async def forget(self) -> None:
        async with self.server.as_admin() as admin:
            if role := await admin.fetchrow(_OURS, MARK + self.owner, self.name):
                await admin.execute(f"DROP ROLE IF EXISTS {quoted(role['role_name'])}")
        self.inventory.drop(self.inventory_key)

    async def preview_undo(self) -> list[Consequence]:
        if not (name := (await self.look())["database_name"]):
            return []
        roles = Consequence(Fate.KEPT, f"The roles that {name} had before its adoption", "Others may use them.")
        return [Consequence(Fate.REMOVED, f"Database {name}"), roles]

    @property
    def _verifier(self) -> str:
        return verifier(str(self.login.url.password))

    def _missing(self) -> Difference:
        return data_loss_difference(self.describe(), f"Database {self.name} is gone.", can_be_recreated=False)

    async def _lookup(self, admin: asyncpg.Connection) -> Json:
        found = dict(await admin.fetchrow(_OURS, MARK + self.owner, self.name) or {})
        is_elsewhere = self.inventory_entry and found.get("database_name") != self.name
        if is_elsewhere and (owner := await admin.fetchrow(_OWNER, self.name)):  # such as a restored copy
            raise self._cannot_tell(owner, is_marked=bool(found))
        return dict.fromkeys(("role_name", "database_name", "can_log_in")) | found

    def _cannot_tell(self, owner: asyncpg.Record, is_marked: bool) -> Permanent:
        role = self.login.url.username
        comment = "" if is_marked else f"COMMENT ON ROLE {role} IS '{MARK}{self.owner}'; "
        relink = f"run: {comment}ALTER ROLE {role} IN DATABASE {quoted(self.name)} SET role = {quoted(owner['name'])};"
        remedy = (
            f"give it and its tables back from {owner['name']} to their former owner."
            if owner["is_privileged"]
            else relink
        )
        return Permanent(
            (
                f"Tenantry’s login {role} is no longer linked to the database {self.name}, so Tenantry cannot tell "
                "whose it is."
            ),
            f"If it is this tenant’s, {remedy} If not, have it renamed. Then try again.",
        )
