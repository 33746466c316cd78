"""Dropping a tenant's database while others are in it, with no more rights than the docs ask for."""

import pytest

from app.database.connect import connect
from app.erp.database import TenantDatabase
from app.erp.server import Server, database_name
from app.saga.errors import Transient
from tests.support.background import do
from tests.support.client import unique
from tests.support.lab import with_database
from tests.support.waiting import until

SLOW_TO_VACUUM = """
CREATE TABLE slow WITH (autovacuum_vacuum_cost_delay = 100, autovacuum_vacuum_cost_limit = 1)
AS SELECT generate_series(1, 200000)
"""


@pytest.fixture
def database(lab_env):
    made = TenantDatabase(Server(lab_env["TENANTRY_DATABASE_URL"]), database_name(unique()), unique(), unique())
    do(made.ensure())
    return made


@pytest.fixture
def eager_autovacuum(world):
    world.sql("ALTER SYSTEM SET autovacuum_naptime = 1")
    world.sql("SELECT pg_reload_conf()")
    yield
    world.sql("ALTER SYSTEM RESET autovacuum_naptime")
    world.sql("SELECT pg_reload_conf()")


def test_neither_autovacuum_nor_the_erps_session_keeps_a_database(world, database, eager_autovacuum):
    erp = do(connect(database.server.login(database.name, database.password).url))
    world.sql(SLOW_TO_VACUUM, database=database.name)
    vacuuming = "SELECT FROM pg_stat_activity WHERE datname = $1 AND query LIKE 'autovacuum:%slow'"
    until(lambda: world.sql(vacuuming, database.name))

    do(database.remove())

    assert not world.has_database(database.name)
    until(erp.is_closed)


def test_a_superusers_session_only_delays_the_drop(world, database):
    backup = do(connect(with_database(world.postgres_url, database.name)))

    with pytest.raises(Transient, match="is being accessed by other users"):
        do(database.remove())
    do(backup.close())
    do(database.remove())

    assert not world.has_database(database.name)
