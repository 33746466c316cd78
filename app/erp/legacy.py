"""Reads an ERP database from before Keycloak."""

from dataclasses import dataclass, field

from sqlalchemy.ext.asyncio import AsyncConnection

from app.erp.identities import Column, columns_of, plain
from app.erp.server import Login


@dataclass(frozen=True)
class Unit:
    """A company, or a branch of one."""

    id: str
    company_id: str | None
    name_en: str | None
    name_ar: str | None


@dataclass(frozen=True)
class Person:
    """A row of the legacy table `users`."""

    id: str
    identity_id: str | None
    name: str | None
    email: str | None
    company_id: str | None
    branch_id: str | None
    is_admin: bool
    is_active: bool


@dataclass(frozen=True)
class Legacy:
    """What a legacy database holds about its companies, branches and users."""

    companies: list[Unit]
    branches: list[Unit]
    people: list[Person]
    columns: list[Column]
    hidden: list[str] = field(default_factory=list)  # tables that are read, and of which row security hides rows


_COMPANIES = "SELECT id::text, NULL AS company_id, name_en, name_ar FROM companies ORDER BY companies.id"
_BRANCHES = "SELECT id::text, company_id::text, name_en, name_ar FROM branches ORDER BY branches.id"
_PEOPLE = """
SELECT id::text, identity_id::text, name, email, company_id::text, branch_id::text,
       coalesce(is_admin, false) AS is_admin, coalesce(is_active, false) AS is_active
FROM users ORDER BY users.id
"""


_HIDDEN = "SELECT name FROM unnest(ARRAY['companies', 'branches', 'users']) AS name WHERE row_security_active(name)"
_COULD_HOLD_ONE = """
SELECT a.attrelid::regclass::text AS relation, quote_ident(a.attname) AS name
FROM pg_attribute a JOIN pg_class c ON c.oid = a.attrelid JOIN pg_type t ON t.oid = a.atttypid
WHERE c.relkind = 'r' AND c.relpersistence <> 't' AND a.attnum > 0 AND NOT a.attisdropped
  AND c.relnamespace NOT IN ('pg_catalog'::regnamespace, 'information_schema'::regnamespace)
  AND (t.typcategory = 'S' OR t.oid = 'uuid'::regtype) AND pg_has_role(c.relowner, 'USAGE')
ORDER BY 1, 2
"""


async def read(login: Login) -> Legacy:
    async with login.connect() as db:
        await db.execution_options(isolation_level="REPEATABLE READ", postgresql_readonly=True)
        return Legacy(
            [Unit(**row) for row in (await db.exec_driver_sql(_COMPANIES)).mappings()],
            [Unit(**row) for row in (await db.exec_driver_sql(_BRANCHES)).mappings()],
            [Person(**row) for row in (await db.exec_driver_sql(_PEOPLE)).mappings()],
            await columns_of(db),
            list((await db.exec_driver_sql(_HIDDEN)).scalars()),
        )


async def other_columns_naming(login: Login, found: Legacy) -> list[str]:
    """Lists the columns with a user's GUID in their first rows, though no name or foreign key says so."""
    ids = {
        plain(person.identity_id)
        for person in found.people
        if len(person.identity_id or "") >= 32 and person.identity_id
    }
    ids -= {plain(person.id) for person in found.people}  # then a column may as well mean `users.id`
    known = {str(column) for column in found.columns}
    async with login.connect() as db:
        rows = await db.exec_driver_sql(_COULD_HOLD_ONE)
        others = {name: row for row in rows if ids and (name := f"{row.relation}.{row.name}") not in known}
        return [name for name, row in others.items() if ids & await _some_values(db, row.relation, row.name)]


async def _some_values(db: AsyncConnection, table: str, column: str) -> set[str]:
    first_rows = f"SELECT {column}::text AS value FROM ONLY {table} LIMIT 1000"
    values = await db.exec_driver_sql(
        f"SELECT DISTINCT value FROM ({first_rows}) AS s WHERE length(value) BETWEEN 32 AND 38"
    )
    return set(map(plain, values.scalars()))
