"""Random sequences of what people do. A short one by default; long ones with `scripts/test --exhaustive`."""

import random

from tests.support.model import Model


def pytest_generate_tests(metafunc):
    long = metafunc.config.getoption("--exhaustive")
    metafunc.parametrize(("seed", "moves"), [(seed, 100) for seed in range(2, 8)] if long else [(1, 40)])


def test_nobody_gains_access_nothing_of_the_tenants_is_touched_and_deleted_means_gone(
    lab, world, restart, tmp_path, seed, moves
):
    model = Model(lab, world, restart, random.Random(seed), tmp_path)
    try:
        for _ in range(moves):
            model.play()
        for tenant in model.tenants:
            if tenant.is_live:
                model.finish(tenant)
    finally:
        print(*model.log, sep="\n")
