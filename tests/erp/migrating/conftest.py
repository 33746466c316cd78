"""A company's own migrations, through provision-erp alone. These tests start no Keycloak."""

from uuid import uuid4

import pytest

from app.erp.server import database_name
from tests.engine.conftest import engine_labs, lab_env  # noqa: F401
from tests.support.background import do, sql
from tests.support.client import unique
from tests.support.lab import with_database
from tests.support.products import Product


class Database:
    def __init__(self):
        self.subdomain, self.tenant_id = unique(), str(uuid4())
        self.name = database_name(self.subdomain)

    def migrate(self, lab):
        """Starts a run. A second one meets the database as a roll-out would."""
        state = dict.fromkeys(("subdomain_id", "tenant_id", "id", "branch_id", "identity_id"), self.tenant_id)
        state |= dict.fromkeys(("sub_domain_name", "name_en", "owner_name", "owner_email"), self.subdomain)
        self.url = lab.tenantry.services.erp_login(self.subdomain, self.tenant_id).url

        async def start():
            async with lab.engine.transaction() as tx:
                parts = {"parts": sorted(lab.tenantry.blueprint.parts)}
                return (await tx.start("provision-erp", unique(), state | parts))[0].id

        return do(start())

    def values(self, query):
        return [next(iter(row.values())) for row in sql(self.url, query)]


@pytest.fixture
def database():
    return Database()


@pytest.fixture
def product(tmp_path):
    return Product(tmp_path, '[erp]\ncore = { sql = "sql" }\n')


@pytest.fixture
def empty_database(lab_env):  # noqa: F811
    """Makes a database that is no tenant's, and returns its address."""

    def make():
        name = unique("own").replace("-", "_")
        sql(lab_env["TENANTRY_DATABASE_URL"], f"CREATE DATABASE {name}")
        return with_database(lab_env["TENANTRY_DATABASE_URL"], name)

    return make
