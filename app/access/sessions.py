"""Server-side sessions. Keycloak is asked again now and then, and its silence ends nobody's session."""

import base64
import hashlib
import secrets
from dataclasses import dataclass
from datetime import timedelta

import sqlalchemy as sa
from cryptography.fernet import Fernet
from sqlalchemy.ext.asyncio import AsyncEngine

from app.access.roles import Principal, known_roles
from app.access.tables import hashed, sessions
from app.keycloak.oidc import RelyingParty, Tokens
from app.saga.errors import Permanent, StepError, Transient
from app.saga.storage import audit

LIFETIME = timedelta(hours=12)
RECHECK_EVERY = timedelta(minutes=1)


def principal_of(tokens: Tokens) -> Principal:
    claims = tokens.identity
    return Principal(
        claims.get("preferred_username") or claims["sub"], known_roles(claims.get("roles", ())), claims["sub"]
    )


def csrf_token(cookie: str) -> str:
    return hashed("csrf:" + cookie)


@dataclass(frozen=True)
class Sessions:
    """Opens, finds and closes the console's sessions."""

    db: AsyncEngine
    keycloak: RelyingParty

    async def open(self, principal: Principal, refresh_token: str | None = None) -> str:
        """Opens a session, and returns its cookie."""
        cookie = secrets.token_urlsafe(32)
        row = {
            "hash": hashed(cookie),
            "name": principal.name,
            "person_id": principal.id,
            "roles": sorted(principal.roles),
        }
        sealed = _seal(cookie, refresh_token) if refresh_token else None
        async with self.db.begin() as db:
            await db.execute(sa.delete(sessions).where(sessions.c.expires_at < sa.func.now()))
            await db.execute(
                sa.insert(sessions).values(**row, refresh_token=sealed, expires_at=sa.func.now() + LIFETIME)
            )
            await audit.record(db, principal.name, "sign-in", "console")
        return cookie

    async def find(self, cookie: str) -> Principal | None:
        stale = (sessions.c.checked_at < sa.func.now() - RECHECK_EVERY) & sessions.c.refresh_token.is_not(None)
        query = sa.select(sessions, stale.label("stale")).where(_is(cookie), sessions.c.expires_at > sa.func.now())
        async with self.db.connect() as db:
            row = (await db.execute(query)).first()
            # Of several requests at once, one does the asking.
            taken = sa.update(sessions).where(_is(cookie), stale).values(checked_at=sa.func.now())
            ours = row is not None and row.stale and (await db.execute(taken)).rowcount
            await db.commit()
        if row is None:
            return None
        known = Principal(row.name, known_roles(row.roles), row.person_id)
        return await self._recheck(cookie, row.refresh_token, known) if ours else known

    async def close(self, cookie: str) -> None:
        async with self.db.begin() as db:
            sealed = await db.scalar(sa.delete(sessions).where(_is(cookie)).returning(sessions.c.refresh_token))
        if sealed:
            try:
                await self.keycloak.sign_out(_unseal(cookie, sealed))
            except StepError:
                return  # our own session is gone, which is what counts

    async def _recheck(self, cookie: str, sealed: str, known: Principal) -> Principal | None:
        try:
            tokens = await self.keycloak.refresh(_unseal(cookie, sealed))
        except Transient:
            return known
        except Permanent:
            await self.close(cookie)
            return None
        principal = principal_of(tokens)
        fresh = {
            "person_id": principal.id,
            "roles": sorted(principal.roles),
            "refresh_token": _seal(cookie, tokens.refresh_token),
        }
        async with self.db.begin() as db:
            await db.execute(sa.update(sessions).where(_is(cookie)).values(fresh))
        return principal


def _is(cookie: str) -> sa.ColumnElement[bool]:
    return sessions.c.hash == hashed(cookie)


def _cipher(cookie: str) -> Fernet:
    return Fernet(base64.urlsafe_b64encode(hashlib.sha256(f"refresh:{cookie}".encode()).digest()))


def _seal(cookie: str, token: str) -> str:
    return _cipher(cookie).encrypt(token.encode()).decode()


def _unseal(cookie: str, sealed: str) -> str:
    return _cipher(cookie).decrypt(sealed).decode()
