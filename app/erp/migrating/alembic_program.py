"""`alembic_program.py FOLDER` lists the revisions; with the version table's name, it upgrades DATABASE_URL.

It imports nothing of Tenantry's, so that `app` can be the company's package.
"""

import logging
import os
import sys
import traceback
from importlib.machinery import PathFinder
from importlib.util import module_from_spec
from pathlib import Path
from typing import Any

import psycopg
import sqlalchemy as sa
from alembic.config import Config
from alembic.runtime.environment import EnvironmentContext
from alembic.runtime.migration import MigrationStep
from alembic.script import ScriptDirectory


def main(folder: Path, table: str = "") -> None:
    own = [str(Path.cwd()), str(folder.parent)]
    sys.path[:0] = own
    if (spec := PathFinder.find_spec("app", own)) and spec.origin is None:  # without __init__.py it would lose to ours
        sys.modules["app"] = module_from_spec(spec)
    versions = folder / "versions"
    script = ScriptDirectory(folder, version_locations=[versions if versions.is_dir() else folder])
    script.get_current_head()  # refuses two
    if table:
        upgrade(script, table)
    else:
        print("\n" + " ".join(each.revision for each in script.walk_revisions()))


def upgrade(script: ScriptDirectory, table: str) -> None:
    def steps(current: Any, _context: object) -> list[MigrationStep]:
        missing = list(script.iterate_revisions("head", current, implicit_base=True))
        return [MigrationStep.upgrade_from_script(script.revision_map, each) for each in reversed(missing)]

    logging.basicConfig(format="%(message)s")
    logging.getLogger("alembic.runtime.migration").setLevel(logging.INFO)
    engine = sa.create_engine("postgresql+psycopg://", creator=lambda: psycopg.connect(os.environ["DATABASE_URL"]))
    # It is local to each transaction, so that it cannot interrupt CREATE INDEX CONCURRENTLY in an autocommit block.
    lock_timeout = ("SELECT set_config('lock_timeout', %s, true)", (os.environ.get("LOCK_TIMEOUT", "0"),))
    sa.event.listen(engine, "begin", lambda opened: opened.connection.driver_connection.execute(*lock_timeout))
    with engine.connect() as connection, EnvironmentContext(Config(), script, fn=steps) as environment:
        environment.configure(connection, version_table=table, transaction_per_migration=True)
        with environment.begin_transaction():
            environment.run_migrations()


if __name__ == "__main__":
    revisions = Path(sys.argv[1])
    try:
        main(revisions, *sys.argv[2:])
    except Exception as error:  # a revision is a program, and can fail in any way
        traceback.print_exc(limit=-3, chain=False)
        frames = [
            each for each in traceback.extract_tb(error.__traceback__) if revisions in Path(each.filename).parents
        ]
        where = f"{Path(frames[-1].filename).name}, line {frames[-1].lineno}: " if frames else ""
        sys.exit(f"{where}{type(error).__name__}: {str(error).partition(chr(10))[0]}")
