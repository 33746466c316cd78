from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext

from app.database.schema import metadata
from tests.support.background import do


def test_the_migrations_make_the_declared_schema(make_lab):
    async def differences():
        async with lab.tenantry.db.connect() as db:
            return await db.run_sync(lambda sync: compare_metadata(MigrationContext.configure(sync), metadata))

    lab = make_lab()

    assert do(differences()) == []
