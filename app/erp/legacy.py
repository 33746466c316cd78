"""Reads an ERP database from before Keycloak."""

from dataclasses import dataclass

from app.erp.identities import Column, columns_of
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
    companies: list[Unit]
    branches: list[Unit]
    people: list[Person]
    columns: list[Column]


_COMPANIES = "SELECT id::text, NULL AS company_id, name_en, name_ar FROM companies ORDER BY companies.id"
_BRANCHES = "SELECT id::text, company_id::text, name_en, name_ar FROM branches ORDER BY branches.id"
_PEOPLE = """
SELECT id::text, identity_id::text, name, email, company_id::text, branch_id::text,
       coalesce(is_admin, false) AS is_admin, coalesce(is_active, false) AS is_active
FROM users ORDER BY users.id
"""


async def read(login: Login) -> Legacy:
    async with login.connect() as db:
        await db.execution_options(isolation_level="REPEATABLE READ", postgresql_readonly=True)
        return Legacy(
            [Unit(**row) for row in (await db.exec_driver_sql(_COMPANIES)).mappings()],
            [Unit(**row) for row in (await db.exec_driver_sql(_BRANCHES)).mappings()],
            [Person(**row) for row in (await db.exec_driver_sql(_PEOPLE)).mappings()],
            await columns_of(db),
        )
