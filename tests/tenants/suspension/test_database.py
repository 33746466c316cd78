"""How a suspension shuts a tenant's database."""

import subprocess

import asyncpg
import pytest
from sqlalchemy import make_url

from app.database.connect import connect
from app.local.postgres import binaries
from tests.support.adopting import Existing
from tests.support.background import do, sql
from tests.support.client import unique
from tests.support.lab import with_database
from tests.support.products import Product
from tests.support.waiting import until


@pytest.fixture
def product(tmp_path):
    return Product(tmp_path, '[erp]\ncore = { sql = "sql" }').write("sql/V1__a.sql", "CREATE TABLE a (n int)")


def limit_of(world, database):
    return world.sql("SELECT datconnlimit FROM pg_database WHERE datname = $1", database)[0]["datconnlimit"]


def test_it_is_shut_for_every_role_and_gets_its_connection_limit_back(deploy, product, world):
    lab, role = deploy(product), unique("reporting").replace("-", "_")
    tenant = lab.api.provision()
    database, url = (
        tenant["database"],
        with_database(world.postgres_url, tenant["database"], username=role, password="r"),
    )
    world.sql(f"CREATE ROLE {role} LOGIN PASSWORD 'r'")
    world.sql(f"GRANT CONNECT ON DATABASE {database} TO {role}")
    world.sql(f"ALTER DATABASE {database} CONNECTION LIMIT 25")
    world.sql("REVOKE pg_signal_backend FROM lab")
    session = do(connect(url))

    run = lab.api.reaches(lab.api.start(tenant, "suspend"), "completed")

    with pytest.raises(asyncpg.TooManyConnectionsError):
        sql(url, "SELECT")
    assert f"sessions of {role}" in run["notes"][0] and "GRANT pg_signal_backend TO lab;" in run["notes"][0]
    world.sql("GRANT pg_signal_backend TO lab")
    lab.api.does("resume", tenant)
    assert (sql(url, "SELECT"), limit_of(world, database)) == ([{}], 25)
    lab.api.does("suspend", tenant)
    until(session.is_closed)
    assert lab.api.drift(tenant) == []


def test_a_suspended_adopted_database_is_in_the_dump_of_its_server(deploy, product, world):
    lab = deploy(product)
    old = Existing(world).grant(lab)
    lab.api.reaches(lab.api.post("/api/tenants/adopt", json=old.wish).json(), "completed")

    lab.api.does("suspend", old.wish)

    with pytest.raises(asyncpg.TooManyConnectionsError):
        sql(old.url, "SELECT")
    assert "Main depot" in dumped(world, old.database)
    world.sql(f"ALTER DATABASE {old.database} ALLOW_CONNECTIONS false CONNECTION LIMIT -1")  # as it used to be shut
    assert "pg_dumpall" in lab.api.drift(old.wish)[-1]["sentence"]
    assert (lab.api.pipeline()[1], "Main depot" in dumped(world, old.database)) == ("completed", True)
    lab.api.does("resume", old.wish)
    assert (sql(old.url, "SELECT"), limit_of(world, old.database)) == ([{}], -1)


def dumped(world, database):
    others = [row["datname"] for row in world.sql("SELECT datname FROM pg_database WHERE datname <> $1", database)]
    server = make_url(world.postgres_url)
    env = {"PGHOST": server.host, "PGPORT": str(server.port), "PGUSER": server.username, "PGPASSWORD": server.password}
    command = [binaries() / "pg_dumpall", *(f'--exclude-database="{name}"' for name in others)]
    return subprocess.check_output(command, env=env, text=True)


def test_a_migration_that_waits_holds_up_neither_a_suspension_nor_other_checks(deploy, product, world):
    lab = deploy(product)
    tenant, other = lab.api.provision(), lab.api.provision()
    url = lab.api.connection(tenant)["database_url"]
    application = do(connect(url))
    do(application.execute("BEGIN; INSERT INTO a VALUES (1)"))
    lab = deploy(product.write("sql/V2__index.sql", "CREATE INDEX CONCURRENTLY i ON a (n)"))
    lab.api.get("/api/roll-outs/preview?wait=50")
    repair = lab.api.start(tenant, "repair")
    until(lambda: world.sql("SELECT FROM pg_stat_activity WHERE query LIKE 'CREATE INDEX CONC%' AND wait_event > ''"))

    operator = lab.browser("operator")
    operator.post("/fleet/check", data={"csrf": operator.csrf})
    until(lambda: lab.sql("SELECT FROM drift_checks WHERE tenant_id = $1 AND state = 'behind'", other["tenant_id"]))
    assert lab.api.run(repair)["status"] == "running"
    lab.api.does("suspend", tenant)

    until(application.is_closed)
    assert lab.api.run(repair)["status"] == "abandoned"
    lab.api.does("resume", tenant)
    assert sql(url, "SELECT indisvalid FROM pg_index WHERE indrelid = 'a'::regclass") == [{"indisvalid": True}]
