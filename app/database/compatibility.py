"""Lets a release go on running on a database that a later release has migrated.

A release cannot know the revisions after its own. So whichever release migrates the database records how far back its
tables suit the code of earlier ones.
"""

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.ext.asyncio import AsyncConnection

from app.database.schema import metadata, required

# The revision of the oldest release that runs on this release's tables. A migration that removes or changes what such
# a release uses must raise it, but never past the revision of the previous release.
OLDEST_COMPATIBLE = "0016"

compatibility = sa.Table(
    "compatibility",
    metadata,
    sa.Column("revision", sa.Text, primary_key=True),
    required("oldest_compatible", sa.Text),
)


async def record(db: AsyncConnection, revision: str | None) -> None:
    new = insert(compatibility).values(revision=revision, oldest_compatible=OLDEST_COMPATIBLE)
    await db.execute(new.on_conflict_do_nothing())


async def oldest_for(db: AsyncConnection, revision: str) -> str | None:
    if not await db.scalar(sa.select(sa.func.to_regclass(compatibility.name).is_not(None))):
        return None
    oldest: str | None = await db.scalar(sa.select(compatibility.c.oldest_compatible).filter_by(revision=revision))
    return oldest
