"""Keyset paging, newest first: a page costs the same however deep it is."""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

PAGE_SIZE = 50

AnySelect = sa.Select[*tuple[Any, ...]]


@dataclass(frozen=True)
class Page:
    """One page of rows, with the cursor of the next."""

    rows: list[Any]
    next: str | None  # the value of `after` for the following page


async def page_of(
    db: AsyncConnection,
    query: AnySelect,
    moment: sa.Column[Any],
    key: sa.Column[Any],
    after: str,
    size: int = PAGE_SIZE,
    among: AnySelect | None = None,
    most: int | None = None,
) -> Page:
    """Returns the page of a query that follows the cursor `after`. A cursor that cannot be read gives the first page.

    `among` selects the keys that a search has found. PostgreSQL cannot guess how many those are, so we try both ways:
    where they are common the newest rows fill the page, and where they are rare it is cheap to fetch them all. Where
    any few will do, `most` limits how many of the older ones are read.
    """
    position = _position(after, key)
    older = sa.tuple_(moment, key) < position if position else sa.true()
    query = query.where(older).add_columns(moment.label("page_moment"), key.label("page_key"))
    query = query.order_by(moment.desc(), key.desc()).limit(size + 1)
    # The best plan also depends on how common a status is, so a cached one will not do.
    await db.execute(sa.text("SET LOCAL plan_cache_mode = force_custom_plan"))
    if among is None:
        rows = list(await db.execute(query))
    else:
        newest = sa.select(key).where(older).order_by(moment.desc(), key.desc()).limit(size * 20)
        found = among.where(among.selected_columns[0] == _any_of(newest))
        rows = list(await db.execute(query.where(key == _any_of(found))))
        if len(rows) <= size:
            newer, others = {row.page_key for row in rows}, query.where(key == _any_of(among.limit(most)))
            rows += [row for row in await db.execute(others) if row.page_key not in newer]
    last = rows[size - 1] if len(rows) > size else None
    return Page(rows[:size], f"{last.page_moment:%Y%m%dT%H%M%S.%f}_{last.page_key}" if last else None)


def _any_of(keys: AnySelect) -> sa.ColumnElement[Any]:
    """Returns `ANY (ARRAY(keys))`. Unlike IN, it is evaluated first and by itself."""
    return sa.any_(sa.func.array(keys.correlate(None).scalar_subquery()))


def _position(after: str, key: sa.Column[Any]) -> tuple[datetime, Any] | None:
    timestamp, _, value = after.partition("_")
    try:
        position = (
            datetime.strptime(timestamp, "%Y%m%dT%H%M%S.%f").replace(tzinfo=UTC),
            key.type.python_type(value),
        )
    except ValueError:
        return None
    return None if isinstance(position[1], int) and abs(position[1]) >= 1 << 63 else position
