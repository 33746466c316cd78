"""Which migrations count as withdrawn after a command has run with one release after another."""

from pathlib import Path

import pytest

from app.erp.migrating import withdrawn
from app.erp.migrating.command import Command
from app.erp.migrating.tool import MigrationStatus
from app.saga.inventory import Inventory

ONE, TWO = {"env.py": "e", "1.py": "a"}, {"env.py": "e", "1.py": "a", "2.py": "b"}


@pytest.mark.parametrize(
    ("releases", "names"),
    [
        ([ONE, TWO], []),
        ([ONE, TWO, ONE], ["2.py"]),
        ([ONE, TWO, ONE | {"3.py": "c"}, ONE | {"3.py": "c", "4.py": "d"}], ["2.py"]),
        ([ONE, TWO, ONE, TWO], []),
        ([ONE, TWO, TWO | {"2.py": "fixed"}], ["an earlier version of 2.py"]),
        ([ONE, TWO, TWO | {"env.py": "other"}], []),
        ([TWO, ONE | {"moved/2.py": "b"}], []),
        (["1", "2", "3"], []),
        (["1", "2", "1"], ["version 2"]),
    ],
)
def test_what_counts_as_withdrawn(releases, names):
    inventory = Inventory()
    for release in releases:
        version, files = (release, {}) if isinstance(release, str) else ("", release)
        tool = Command(["migrate"], Path(), {}, version, "", files)
        for is_up_to_date in (False, True, True):
            withdrawn.track(inventory, "database/schema:core", tool, MigrationStatus(None), is_up_to_date=is_up_to_date)

    assert withdrawn.listed_in(inventory) == names
