"""One-time sign-in links, for whoever can run a command on the server. They need no Keycloak."""

import secrets
from datetime import timedelta

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncEngine

from app.access.roles import Principal, Role
from app.access.tables import hashed, login_links

LIFETIME = timedelta(minutes=15)
HOLDER = Principal("admin (link)", frozenset({Role.ADMIN}), "link")


async def issue(database: AsyncEngine, console_url: str) -> str:
    token = secrets.token_urlsafe(32)
    async with database.begin() as db:
        await db.execute(sa.delete(login_links).where(login_links.c.expires_at < sa.func.now()))
        await db.execute(sa.insert(login_links).values(hash=hashed(token), expires_at=sa.func.now() + LIFETIME))
    return f"{console_url}/login/link?token={token}"


async def redeem(database: AsyncEngine, token: str) -> Principal | None:
    good = (login_links.c.hash == hashed(token)) & (login_links.c.expires_at > sa.func.now())
    async with database.begin() as db:
        return HOLDER if (await db.execute(sa.delete(login_links).where(good))).rowcount else None
