"""The lists of tenants and runs."""

from dataclasses import dataclass

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from app.database.paging import Page, page_of
from app.saga.tables import runs
from app.tenants.tables import tenants


@dataclass(frozen=True)
class Filter:
    status: str = ""


async def of_tenants(db: AsyncConnection, wanted: Filter, after: str) -> Page:
    query = sa.select(tenants, runs.c.status, runs.c.step).join(runs, runs.c.id == tenants.c.run_id)
    if wanted.status:
        query = query.where(runs.c.status == wanted.status)
    return await page_of(db, query, tenants.c.created_at, tenants.c.id, after)
