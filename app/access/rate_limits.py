"""Rate limits with a fixed window. They are counted in PostgreSQL, so they hold across all consoles."""

from dataclasses import dataclass
from datetime import timedelta
from math import ceil

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.ext.asyncio import AsyncConnection

from app.access.tables import hashed, rate_limits

_has_reset = rate_limits.c.resets_at <= sa.func.now()


class TooManyRequests(Exception):
    """A rate limit has been reached."""

    def __init__(self, reason: str, retry_after: int, field: str = "") -> None:
        super().__init__(reason)
        self.retry_after = retry_after  # seconds
        self.errors = {field: reason} if field else {}


@dataclass(frozen=True)
class RateLimit:
    """A window opens with the first use of a key, and allows `most` uses until it closes."""

    name: str
    most: int
    window: timedelta
    reason: str  # for a refusal
    field: str = ""  # of the request, if the limit is about its value

    async def use(self, db: AsyncConnection, key: str) -> None:
        """Counts one use, or raises TooManyRequests. A use in a transaction that is rolled back does not count."""
        new = insert(rate_limits).values(
            key=hashed(f"{self.name}:{key}"), count=1, resets_at=sa.func.now() + self.window
        )
        again = {
            "count": sa.case((_has_reset, 1), else_=rate_limits.c["count"] + 1),
            "resets_at": sa.case((_has_reset, new.excluded.resets_at), else_=rate_limits.c.resets_at),
        }
        counted = new.on_conflict_do_update("rate_limits_pkey", set_=again)
        left = rate_limits.c.resets_at - sa.func.now()
        count, wait = (await db.execute(counted.returning(rate_limits.c["count"], left))).one()
        if count > self.most:
            raise TooManyRequests(self.reason, ceil(wait.total_seconds()), self.field)


async def prune(db: AsyncConnection) -> None:
    await db.execute(sa.delete(rate_limits).where(_has_reset))
