"""Real Flyway, in one JVM that stays up between rounds."""

import subprocess
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from tests.support.migration_tools import TOOLS, jdbc_url

Migrate = Callable[[str, int], None]  # takes a migration, and how many databases to migrate at a time


def require_installed() -> None:
    if not (TOOLS / "flyway").is_dir():
        raise SystemExit("This needs Flyway: scripts/install-peers")


@contextmanager
def flyway(folder: Path, urls: Sequence[str]) -> Iterator[Migrate]:
    migrations, versions = folder / "migrations", count(2)  # Flyway's baseline takes version 1.
    migrations.mkdir(parents=True)
    (folder / "urls").write_text("\n".join(map(jdbc_url, urls)))
    command = ["java", "-cp", f"{TOOLS}/flyway/*", Path(__file__).with_name("Fleet.java"), folder / "urls", migrations]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as jvm:

        def migrate(statements: str, at_once: int) -> None:
            (migrations / f"V{next(versions)}__more.sql").write_text(statements)
            print(at_once, file=jvm.stdin, flush=True)
            assert jvm.stdout and int(jvm.stdout.readline()) == len(urls)

        yield migrate
