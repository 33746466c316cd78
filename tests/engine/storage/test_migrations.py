from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext

from app.database.schema import metadata
from tests.support.background import do, sql
from tests.support.stack import tenantry


def test_the_migrations_make_the_declared_schema(make_lab):
    async def differences():
        async with lab.tenantry.db.connect() as db:
            return await db.run_sync(lambda sync: compare_metadata(MigrationContext.configure(sync), metadata))

    lab = make_lab()

    assert do(differences()) == []


def test_a_database_from_a_later_release_is_refused_and_left_alone(lab_env):
    sql(lab_env["TENANTRY_DATABASE_URL"], "UPDATE alembic_version SET version_num = '9999'")

    for command in ("migrate", "worker"):
        refused = tenantry(command, env=lab_env)
        assert refused.returncode == 1
        assert refused.stderr.startswith("Error: The database is at revision 9999, which this release does not know.")
    assert sql(lab_env["TENANTRY_DATABASE_URL"], "SELECT * FROM alembic_version") == [{"version_num": "9999"}]
