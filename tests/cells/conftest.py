"""`cell2` has a Keycloak and a PostgreSQL of its own, from `up --cells 2` beside the shared servers."""

import tomllib
from pathlib import Path

import pytest

from tests.support.client import unique
from tests.support.stack import Stack
from tests.support.world import World


@pytest.fixture(scope="package")
def two(stack):
    shared = ("SMTP_URL", "KEYCLOAK_URL", "KEYCLOAK_CLIENT_SECRET", "SECRET_KEY", "CONSOLE_URL")
    env = {f"TENANTRY_{name}": stack.env[f"TENANTRY_{name}"] for name in shared}
    running = Stack(stack.folder.with_name(unique("cells")), env, "--cells", "2").start()
    yield running
    running.stop()


@pytest.fixture(scope="package")
def there(two, stack):
    return World(two.about | {"mail_dir": stack.about["mail_dir"]}, "cell2")


@pytest.fixture(scope="package")
def cell2(two):
    return tomllib.loads(Path(two.env["TENANTRY_CELLS"]).read_text())["cells"][1]
