"""Keeps track of withdrawn migrations: those that a database has had, and that the blueprint no longer has.

Such a database may have another schema than the other tenants', although nothing is due in any of them. Tenantry
cannot read the history that a migration command keeps, so the inventory records the files with which it last ran.
"""

from collections.abc import Mapping

from app.erp.migrating.tool import MigrationStatus, Tool
from app.saga.inventory import Inventory

_SUFFIX = "/history"


def track(inventory: Inventory, schema_key: str, tool: Tool, found: MigrationStatus, *, is_up_to_date: bool) -> None:
    """Updates the record of what a schema has had."""
    key = schema_key + _SUFFIX
    before = inventory.entries[key].applied if key in inventory.entries else {}
    had: dict[str, str] = dict(before.get("had", ()))  # It is stored as pairs, which keep their order.
    newest, now = before.get("newest", []), tool.sources(had)
    gone = _gone(before.get("withdrawn", {}), had, newest, now) if now else dict.fromkeys(found.withdrawn, "")
    if is_up_to_date and now != had:
        had, newest = dict(now), [name for name in now if had and name not in had]
    if had or gone or before:
        record = {"had": [[*each] for each in had.items()], "newest": newest, "withdrawn": gone}
        inventory.note(key, "The history of its migrations", None, record)


def _gone(
    known: Mapping[str, str], had: Mapping[str, str], newest: list[str], now: Mapping[str, str]
) -> dict[str, str]:
    """Returns the checksum of each withdrawn migration, by its name.

    A command's files can include some that change with every release, such as its settings. So an edit counts only
    in a file that came with the latest release. A file that was moved or put back does not count.
    """
    deleted = {name: checksum for name, checksum in had.items() if name not in now}
    edited = {f"an earlier version of {name}": had[name] for name in newest if name in now}
    present = set(now.values())
    return {name: checksum for name, checksum in {**known, **deleted, **edited}.items() if checksum not in present}


def listed_in(inventory: Inventory) -> list[str]:
    """Returns the names of the withdrawn migrations of all of a tenant's schemas."""
    records = [each for key, each in inventory.entries.items() if key.startswith("database/") and key.endswith(_SUFFIX)]
    return sorted({name for each in records for name in each.applied["withdrawn"]})
