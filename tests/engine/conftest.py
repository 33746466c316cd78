"""The engine's tests start no Keycloak."""

import pytest

from tests.support.leftovers import tidying_postgres
from tests.support.servers import Labs, without_keycloak


@pytest.fixture(scope="session")
def engine_labs():
    with without_keycloak() as env:
        yield Labs(env)


@pytest.fixture
def lab_env(engine_labs):
    with tidying_postgres(engine_labs.env["TENANTRY_DATABASE_URL"]), engine_labs.new_env() as env:
        yield env
