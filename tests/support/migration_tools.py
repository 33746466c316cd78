"""The real migration tools, as `scripts/install-migration-tools` installs them."""

import os
import subprocess
from pathlib import Path

from sqlalchemy import make_url

from app.database.connect import connection
from app.local.postgres import binaries
from tests.support.background import do

TOOLS = Path(__file__).parents[2] / ".venv" / "migration-tools"
_THEIR_TABLES = ("flyway_schema_history", "schema_migrations", "goose_db_version*", "pgmigrations*")


def jdbc_url(url):
    at = make_url(url)
    return f"jdbc:postgresql://{at.host}:{at.port}/{at.database}?user={at.username}&password={at.password}"


def migrate_with(tool, folder, url, *more):
    jdbc, url, npm = jdbc_url(url), f"{url}?sslmode=disable", TOOLS / "node_modules" / ".bin"
    flyway = ["java", "-XX:TieredStopAtLevel=1", "-cp", f"{TOOLS}/flyway:{TOOLS}/flyway/*", "Migrate"]
    command = {
        "flyway": [*flyway, jdbc, folder],
        "golang-migrate": [TOOLS / "bin" / "migrate", "-path", folder, "-database", url, "up"],
        "goose": [TOOLS / "bin" / "goose", "-dir", folder, "-allow-missing", "postgres", url, "up"],
        "dbmate": [npm / "dbmate", "--migrations-dir", folder, "--no-dump-schema", "migrate"],
        "node-pg-migrate": [npm / "node-pg-migrate", "up", "--migrations-dir", folder, "--no-check-order"],
    }[tool]
    ran = subprocess.run([*command, *more], env=os.environ | {"DATABASE_URL": url}, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stdout + ran.stderr


def dump(url, *options):
    return subprocess.check_output([binaries() / "pg_dump", *options, url], text=True)


def dump_without_history(url):
    text = dump(url, "--no-owner", "--exclude-schema=tenantry", *(f"--exclude-table=*.{t}" for t in _THEIR_TABLES))
    return [line for line in text.splitlines() if not line.startswith(("\\restrict", "\\unrestrict"))]


def adopted(tool, url):
    """How the database would stand after its adoption, which is rolled back."""

    async def standing():
        async with connection(url) as db:
            await db.execute("BEGIN")
            await tool.take_as_applied(db, "core", "")
            return await tool.standing(db, "core")

    return do(standing())
