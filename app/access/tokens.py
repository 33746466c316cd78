"""API tokens."""

import secrets
from collections.abc import Collection, Sequence
from typing import Any
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.ext.asyncio import AsyncEngine

from app.access.roles import Principal, Role, known_roles
from app.access.tables import api_tokens, hashed
from app.saga.errors import NotFound
from app.saga.storage import audit

PREFIX = "tnt_"
_NO_SUCH_TOKEN = "There is no such token, or it is revoked already."


def generate() -> str:
    return PREFIX + secrets.token_urlsafe(32)


async def register(database: AsyncEngine, token: str, name: str, roles: Collection[Role], actor: str) -> bool:
    """Stores a token. Returns False if it was registered before and has been revoked since."""
    new = insert(api_tokens).values(hash=hashed(token), name=name, roles=sorted(roles), created_by=actor)
    async with database.begin() as db:
        if (await db.execute(new.on_conflict_do_nothing().returning(api_tokens.c.id))).first():
            await audit.record(db, actor, "create-token", name, detail={"roles": sorted(roles)})
    return await find(database, token) is not None


async def find(database: AsyncEngine, token: str) -> Principal | None:
    query = sa.select(api_tokens).where(api_tokens.c.hash == hashed(token), api_tokens.c.revoked_at.is_(None))
    async with database.connect() as db:
        row = (await db.execute(query)).first()
    return Principal(f"{row.name} (token)", known_roles(row.roles), f"token:{row.id}") if row else None


async def note_read(database: AsyncEngine, reader: Principal, subdomain: str, tenant_id: UUID | None = None) -> None:
    """Adds an audit entry the first time that a token reads a tenant's secrets."""
    token_id = int(str(reader.id).removeprefix("token:"))
    first = sa.update(api_tokens).where(api_tokens.c.id == token_id, api_tokens.c.first_read_at.is_(None))
    async with database.begin() as db:
        if (await db.execute(first.values(first_read_at=sa.func.now()))).rowcount:
            await audit.record(
                db,
                reader.name,
                "read-connection",
                subdomain,
                "This token read a tenant’s connection details for the first time.",
                tenant_id=tenant_id,
            )


async def name_of(database: AsyncEngine, token_id: int) -> str:
    query = sa.select(api_tokens.c.name).where(api_tokens.c.id == token_id, api_tokens.c.revoked_at.is_(None))
    async with database.connect() as db:
        name: str | None = await db.scalar(query)
    if name is None:
        raise NotFound(_NO_SUCH_TOKEN)
    return name


async def revoke(database: AsyncEngine, token_id: int, actor: str) -> None:
    live = (api_tokens.c.id == token_id) & api_tokens.c.revoked_at.is_(None)
    async with database.begin() as db:
        name = await db.scalar(
            sa.update(api_tokens).where(live).values(revoked_at=sa.func.now()).returning(api_tokens.c.name)
        )
        if name is None:
            raise NotFound(_NO_SUCH_TOKEN)
        await audit.record(db, actor, "revoke-token", name)


async def listed(database: AsyncEngine) -> Sequence[sa.Row[Any]]:
    shown = [column for column in api_tokens.c if column.name != "hash"]
    query = sa.select(*shown).order_by(api_tokens.c.revoked_at.desc().nulls_first(), api_tokens.c.id.desc())
    async with database.connect() as db:
        return (await db.execute(query.limit(500))).all()
