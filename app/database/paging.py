"""Keyset paging, newest first: a page costs the same however deep it is."""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

PAGE_SIZE = 50


@dataclass(frozen=True)
class Page:
    rows: list[Any]
    next: str | None  # the value of `after` for the following page


async def page_of(
    db: AsyncConnection,
    query: sa.Select[*tuple[Any, ...]],
    moment: sa.Column[Any],
    key: sa.Column[Any],
    after: str,
    size: int = PAGE_SIZE,
) -> Page:
    """A cursor that cannot be read gives the first page."""
    if position := _position(after, key):
        query = query.where(sa.tuple_(moment, key) < position)
    query = query.add_columns(moment.label("page_moment"), key.label("page_key"))
    # The best plan depends on how common a status or a word is, so a cached one will not do.
    await db.execute(sa.text("SET LOCAL plan_cache_mode = force_custom_plan"))
    rows = list(await db.execute(query.order_by(moment.desc(), key.desc()).limit(size + 1)))
    last = rows[size - 1] if len(rows) > size else None
    return Page(rows[:size], f"{last.page_moment:%Y%m%dT%H%M%S.%f}_{last.page_key}" if last else None)


def _position(after: str, key: sa.Column[Any]) -> tuple[datetime, Any] | None:
    moment, _, value = after.partition("_")
    try:
        position = (
            datetime.strptime(moment, "%Y%m%dT%H%M%S.%f").replace(tzinfo=UTC),
            key.type.python_type(value),
        )
    except ValueError:
        return None
    return None if isinstance(position[1], int) and abs(position[1]) >= 1 << 63 else position
