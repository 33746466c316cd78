"""Keycloak, with its data in the embedded PostgreSQL."""

from pathlib import Path

from app.database.connect import connection
from app.local.folder import Folder
from app.local.keycloak_dist import JAVA
from app.local.ports import HOST, answers
from app.local.postgres import Postgres
from app.local.supervisor import Child, Supervisor

CLIENT_ID = "tenantry"
_READER = "keycloak_reader"
_UNFINISHED = "first start unfinished"


class Keycloak:
    """An embedded Keycloak server."""

    def __init__(self, folder: Folder, postgres: Postgres, public_url: str | None = None) -> None:
        self._folder = folder
        self._postgres = postgres
        self.port = folder.port(f"Keycloak{postgres.suffix}")
        self.url = f"http://{HOST}:{self.port}"
        self.public_url = public_url or self.url
        self.admin = {"username": "admin", "password": folder.secret("keycloak-admin")}

    async def start(self, supervisor: Supervisor, script: Path) -> dict[str, str]:
        """Starts the server, and returns the settings that lead to it."""
        await self._create_database()
        env = JAVA | {
            "JAVA_OPTS_KC_HEAP": "-Xms128m -Xmx2g",
            "KC_DB_URL": f"jdbc:postgresql://{HOST}:{self._postgres.port}/keycloak",
            "KC_DB_USERNAME": "keycloak",
            "KC_DB_PASSWORD": self._folder.secret("keycloak-database"),
            "KC_DB_POOL_MAX_SIZE": "40",
            "KC_BOOTSTRAP_ADMIN_USERNAME": self.admin["username"],
            "KC_BOOTSTRAP_ADMIN_PASSWORD": self.admin["password"],
        }
        options = ["--optimized", "--cache=local", "--http-enabled=true", f"--http-host={HOST}"]
        options += [f"--http-port={self.port}", f"--hostname={self.public_url}"]
        name = f"keycloak{self._postgres.suffix}"
        await supervisor.start(Child(name, [script, "start", *options], env))
        await supervisor.until_ready(name, lambda: answers(f"{self.url}/realms/master"))
        async with connection(self._postgres.url("postgres")) as admin:
            await admin.execute("COMMENT ON DATABASE keycloak IS NULL")
        secret = self._folder.secret("keycloak-client")
        settings = {"keycloak_url": self.url, "keycloak_client_id": CLIENT_ID, "keycloak_client_secret": secret}
        return settings | {"keycloak_database_url": await self._create_reader()}

    async def _create_reader(self) -> str:
        """Creates the read-only role with which backups get passwords and keys, and returns its URL."""
        password = self._folder.secret("keycloak-reader")
        async with connection(self._postgres.url("keycloak")) as admin:
            if not await admin.fetchval("SELECT to_regrole($1)::oid", _READER):
                await admin.execute(f"CREATE ROLE {_READER} LOGIN PASSWORD '{password}'")
            await admin.execute(f"GRANT CONNECT ON DATABASE keycloak TO {_READER}")
            await admin.execute(f"GRANT SELECT ON ALL TABLES IN SCHEMA public TO {_READER}")
        return f"postgresql://{_READER}:{password}@{HOST}:{self._postgres.port}/keycloak"

    async def _create_database(self) -> None:
        """Creates Keycloak's database.

        Keycloak cannot resume a first start that was cut short, so after one the database is recreated.
        """
        async with connection(self._postgres.url("postgres")) as admin:
            if not await admin.fetchval("SELECT true FROM pg_roles WHERE rolname = 'keycloak'"):
                await admin.execute(f"CREATE ROLE keycloak LOGIN PASSWORD '{self._folder.secret('keycloak-database')}'")
            look = "SELECT shobj_description(oid, 'pg_database') AS note FROM pg_database WHERE datname = 'keycloak'"
            found = await admin.fetchrow(look)
            if found is None or found["note"] == _UNFINISHED:
                await admin.execute("DROP DATABASE IF EXISTS keycloak WITH (FORCE)")
                await admin.execute("CREATE DATABASE keycloak OWNER keycloak")
                await admin.execute(f"COMMENT ON DATABASE keycloak IS '{_UNFINISHED}'")
            await admin.execute("REVOKE CONNECT ON DATABASE keycloak FROM PUBLIC")
