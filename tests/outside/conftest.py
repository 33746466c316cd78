"""Servers, brokers and services as other people run them. These tests start no Keycloak."""

import pytest

from tests.engine.conftest import engine_labs, lab_env  # noqa: F401


@pytest.fixture
def lab(make_lab):
    return make_lab(http_allowed_hosts="127.0.0.1").start_worker()
