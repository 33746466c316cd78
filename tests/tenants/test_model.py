"""Random sequences of what people do. A short one by default; long ones with `scripts/test --exhaustive`."""

import random

import pytest

from tests.support.background import do
from tests.support.model import Model
from tests.support.servers import another_postgres


@pytest.fixture
def second_postgres():
    with another_postgres() as postgres:
        yield postgres


@pytest.fixture
def lab_env(lab_env, tmp_path, cells_file, second_postgres):
    """The second cell shares the Keycloak, so a move takes the database alone."""
    cells = cells_file(second={"tenant_database_url": do(second_postgres.own_database())})
    return lab_env | {"TENANTRY_BACKUP_URL": tmp_path.as_uri(), "TENANTRY_CELLS": str(cells)}


def pytest_generate_tests(metafunc):
    long = metafunc.config.getoption("--exhaustive")
    metafunc.parametrize(("seed", "moves"), [(seed, 100) for seed in range(2, 8)] if long else [(1, 40)])


def test_nobody_gains_access_nothing_of_the_tenants_is_touched_and_deleted_means_gone(
    lab, world, second_postgres, restart, tmp_path, seed, moves
):
    model = Model(lab, world, second_postgres.url("postgres"), restart, random.Random(seed), tmp_path)
    try:
        for _ in range(moves):
            model.play()
        for tenant in model.tenants:
            if tenant.is_live:
                model.finish(tenant)
    finally:
        print(*model.log, sep="\n")
