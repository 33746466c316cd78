"""Blocks connections to a database for every role but superusers, and allows them again.

It uses a connection limit of 0. `ALLOW_CONNECTIONS false` would block superusers too: `pg_dumpall` then silently leaves
the database out, and `pg_upgrade` refuses the whole server.
"""

import asyncpg

from app.database.connect import quoted
from app.saga.inventory import Inventory

_LIMIT = "database/connection-limit"  # in the inventory, while connections are blocked
_NO_LIMIT = -1

_SESSIONS = """
FROM pg_stat_activity JOIN pg_roles r ON r.oid = usesysid WHERE NOT rolsuper AND pid <> pg_backend_pid()
AND (datname = $1 OR rolname = $2)
"""
_MAY_END = "(pg_has_role(r.oid, 'USAGE') OR pg_has_role('pg_signal_backend', 'USAGE'))"
_OTHERS_CAN_CONNECT = """
SELECT EXISTS (
    SELECT FROM pg_database d, pg_roles r WHERE datname = $1 AND datallowconn AND datconnlimit <> 0
    AND rolcanlogin AND NOT rolsuper AND rolname <> user AND has_database_privilege(r.oid, d.oid, 'CONNECT')
)
"""


async def block(admin: asyncpg.Connection, database: str, inventory: Inventory) -> None:
    if limit := await _limit_of(admin, database):
        inventory.note(_LIMIT, f"The connection limit of database {database}", None, {"limit": limit})
    await admin.execute(f"ALTER DATABASE {quoted(database)} ALLOW_CONNECTIONS true CONNECTION LIMIT 0")


async def unblock(admin: asyncpg.Connection, database: str, inventory: Inventory) -> None:
    """Gives the database the connection limit that it had before."""
    entry = inventory.entries.get(_LIMIT)
    limit = await _limit_of(admin, database) or (entry.applied["limit"] if entry else _NO_LIMIT)
    await admin.execute(f"ALTER DATABASE {quoted(database)} ALLOW_CONNECTIONS true CONNECTION LIMIT {limit:d}")
    inventory.drop_alone(_LIMIT)


async def others_can_connect(admin: asyncpg.Connection, database: str) -> bool:
    """True if an ordinary role other than Tenantry's own could open a session now."""
    return bool(await admin.fetchval(_OTHERS_CAN_CONNECT, database))


async def end_sessions(admin: asyncpg.Connection, database: str | None, role: str | None = None) -> None:
    """Ends the sessions in the database, and the role's in any database.

    A superuser's, such as a running dump, stays.
    """
    await admin.execute(f"SELECT pg_terminate_backend(pid) {_SESSIONS} AND {_MAY_END}", database, role)


async def sessions_out_of_reach(admin: asyncpg.Connection, database: str) -> str:
    """Describes the sessions that Tenantry's role has no right to end, with the remedy. Empty if there are none."""
    query = f"SELECT string_agg(DISTINCT rolname, ', '), quote_ident(user) {_SESSIONS} AND NOT {_MAY_END}"
    roles, us = await admin.fetchrow(query, database, None)
    remedy = f"As a superuser: GRANT pg_signal_backend TO {us}; then repair the tenant."
    return f"Database {database} still has sessions of {roles}, which Tenantry may not end. {remedy}" if roles else ""


async def _limit_of(admin: asyncpg.Connection, database: str) -> int:
    return int(await admin.fetchval("SELECT datconnlimit FROM pg_database WHERE datname = $1", database))
