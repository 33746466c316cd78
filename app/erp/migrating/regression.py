"""Recognises a database that has fewer migrations than Tenantry once saw in it.

That is how one looks while it is being restored, or after an old backup was. Migrating it then would get in the way of
the restore, or hide that the data is gone.
"""

from collections.abc import Collection

from app.saga.inventory import Entry
from app.saga.resource import Difference, Risk, data_loss_difference


def with_assessed_risk(difference: Difference, entry: Entry | None, reached: Collection[str]) -> Difference:
    """Returns the difference of a schema that lacks migrations, with its risk set.

    The risk depends on the schema's inventory entry and on the revisions that it has `reached`.
    """
    had = entry.applied.get("revision") if entry else None
    if had is None or had in reached:
        return difference.with_risk(Risk.SAFE)
    if not reached:
        return data_loss_difference(
            difference.what, f"{difference.what} is gone: the database has none of its migrations."
        )
    caution = (
        f"It was at {had} before, so an older backup may have been restored, or the blueprint now uses another tool. "
        "Make sure that these migrations are due, then repair."
    )
    return difference.with_risk(Risk.MANUAL, caution)
