"""The servers on which labs run: a whole stack's, or only those that the engine needs."""

import secrets
import shutil
import tempfile
from contextlib import contextmanager
from pathlib import Path

import redis

from app.local import ports
from app.local.folder import locked
from app.local.postgres import Postgres
from app.local.small_servers import start_mailbox, start_valkey
from app.local.supervisor import Supervisor
from app.settings import PREFIX
from tests.support.background import do, sql
from tests.support.client import unique
from tests.support.lab import with_database
from tests.support.stack import tenantry


@contextmanager
def open_folder():
    """pytest's own is closed to the user `nobody`, as whom PostgreSQL may have to run."""
    folder = Path(tempfile.mkdtemp(prefix="tenantry-tests-"))
    folder.chmod(0o711)
    yield folder
    shutil.rmtree(folder)


@contextmanager
def without_keycloak():
    """Yields settings, in which Keycloak's address is a port where nothing listens."""
    with open_folder() as parent, locked(parent / "servers") as folder:
        supervisor, postgres = Supervisor(folder), Postgres(folder)
        try:
            do(postgres.start(supervisor))
            settings = do(start_valkey(folder, supervisor)) | do(start_mailbox(folder, supervisor))
            settings |= {"database_url": postgres.url("postgres"), "secret_key": folder.secret("secret-key")}
            settings |= {"keycloak_url": f"http://{ports.HOST}:{ports.pick()}", "keycloak_client_secret": "none"}
            yield {PREFIX + name.upper(): value for name, value in settings.items()}
        finally:
            do(supervisor.stop_all())


@contextmanager
def another_postgres():
    """Yields a server that is the test's alone."""
    with open_folder() as parent, locked(parent / "servers") as folder:
        supervisor, postgres = Supervisor(folder), Postgres(folder)
        try:
            do(postgres.start(supervisor))
            yield postgres
        finally:
            do(supervisor.stop_all())


class Labs:
    """Gives each lab a clone of one migrated database, whose owner has the least rights that the docs ask for."""

    def __init__(self, env):
        self.env, password = env, secrets.token_hex(16)
        self._superuser = with_database(env["TENANTRY_DATABASE_URL"], "postgres")
        for statement in (
            "ALTER SYSTEM SET fsync = off",  # no test cuts the power
            "SELECT pg_reload_conf()",
            f"CREATE ROLE lab LOGIN CREATEDB CREATEROLE PASSWORD '{password}'",
            "GRANT pg_signal_backend TO lab",
            "CREATE DATABASE lab_template OWNER lab",
        ):
            sql(self._superuser, statement)
        self._template = with_database(self._superuser, "lab_template", username="lab", password=password)
        migrated = tenantry("migrate", env=env | {"TENANTRY_DATABASE_URL": self._template})
        assert migrated.returncode == 0, migrated.stderr

    @contextmanager
    def new_env(self):
        name, redis_url = unique("lab").replace("-", "_"), self.env["TENANTRY_REDIS_URL"].removesuffix("/0") + "/1"
        sql(self._superuser, f"CREATE DATABASE {name} TEMPLATE lab_template OWNER lab")
        redis.Redis.from_url(redis_url).flushdb()
        yield self.env | {"TENANTRY_DATABASE_URL": with_database(self._template, name), "TENANTRY_REDIS_URL": redis_url}
        sql(self._superuser, f"DROP DATABASE {name} WITH (FORCE)")
