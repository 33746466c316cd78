"""The settings that an adopted database's owner has by `ALTER ROLE … SET`, such as `search_path`.

Tenantry's login acts as that owner, but PostgreSQL applies a role's settings only when the role itself logs in. So the
login gets a copy of them.
"""

import asyncpg

from app.database.connect import quoted

# Selects the settings that any user may set. Those for this database come last, and so override the general ones.
_OF_A_ROLE = """
SELECT name, substr(pair, length(name) + 2) FROM pg_database d
JOIN pg_db_role_setting ON setdatabase IN (0, d.oid) AND setrole = coalesce(to_regrole($2)::oid, datdba),
unnest(setconfig) AS pair JOIN pg_settings ON name = split_part(pair, '=', 1) AND context = 'user'
WHERE datname = $1 ORDER BY setdatabase
"""


async def of_owner(admin: asyncpg.Connection, database: str) -> dict[str, str]:
    return dict(map(tuple, await admin.fetch(_OF_A_ROLE, database, None)))


async def of_role(admin: asyncpg.Connection, database: str, role: str) -> dict[str, str]:
    return dict(map(tuple, await admin.fetch(_OF_A_ROLE, database, quoted(role))))


async def copy_to(admin: asyncpg.Connection, database: str, role: str) -> None:
    alter = f"ALTER ROLE {quoted(role)} IN DATABASE {quoted(database)}"
    wanted, present = await of_owner(admin, database), await of_role(admin, database, role)
    for name in present.keys() - wanted.keys():
        await admin.execute(f"{alter} RESET {quoted(name)}")
    for name, value in wanted.items() - present.items():
        async with admin.transaction():  # FROM CURRENT takes a list, such as a search path, without quoting it anew
            await admin.execute("SELECT set_config($1, $2, true)", name, value)
            await admin.execute(f"{alter} SET {quoted(name)} FROM CURRENT")


async def act_as_owner(db: asyncpg.Connection) -> None:
    """Takes the role and search path of the connected database's owner, for the rest of the transaction."""
    database, owner = await db.fetchrow(
        "SELECT datname, pg_get_userbyid(datdba) FROM pg_database WHERE datname = current_database()"
    )
    await db.execute("SELECT set_config('role', $1, true)", owner)
    if search_path := (await of_owner(db, database)).get("search_path"):
        await db.execute("SELECT set_config('search_path', $1, true)", search_path)
