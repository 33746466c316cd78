"""One real stack serves the whole run. A test that needs a Tenantry of its own gets a `lab` on its servers."""

import json
import os
import shutil
import signal
from pathlib import Path

import pytest
from hypothesis import settings
from playwright.sync_api import expect

from app import logs
from app.access.roles import Role
from app.blueprint.loading import DEFAULT
from tests.support.brokers import SERVERS
from tests.support.lab import Lab
from tests.support.leftovers import tidying_stack
from tests.support.proxy import Proxy
from tests.support.servers import Labs, open_folder
from tests.support.stack import Stack
from tests.support.world import World, differing

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# A test's Keycloak is too short-lived to repay Java's optimising compiler, except where it makes keys and hashes.
DIRECTIVES = Path(__file__).with_name("support") / "compiler-directives.json"
OPTIONAL = ("faults", "system-postgres", "migration-tools", "domain-tools", "s3", "deployment", "keycloak-previews")


def pytest_configure(config):
    logs.configure("WARNING")
    expect.set_options(timeout=120_000)
    os.environ["JAVA_OPTS_APPEND"] = f'-XX:+UnlockDiagnosticVMOptions "-XX:CompilerDirectivesFile={DIRECTIVES}"'
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the servers are stopped then too


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="run the slow tier as well as the quick one")
    parser.addoption("--slow", action="store_true", help="run the slow tier in place of the quick one")
    parser.addoption("--exhaustive", action="store_true", help="try each fault at every step and request")
    parser.addoption("--faults", action="store_true", help="also run the long tests of crashes and outages")
    parser.addoption("--system-postgres", action="store_true", help="also try the system's PgBouncer and PostgreSQL")
    parser.addoption("--migration-tools", action="store_true", help="also compare with Flyway and other real tools")
    parser.addoption("--domain-tools", action="store_true", help="also try tenants' domains, with dnsmasq and Caddy")
    parser.addoption("--s3", action="store_true", help="also keep backups in a real S3 server, SeaweedFS")
    parser.addoption("--deployment", action="store_true", help="also build the image, and validate the Helm chart")
    parser.addoption("--keycloak-previews", action="store_true", help="also build a Keycloak with preview features")
    parser.addoption("--brokers", default="redis", help="of redis, rabbitmq and kafka, with commas between them")


def pytest_generate_tests(metafunc):
    if "broker" in metafunc.fixturenames:
        metafunc.parametrize("broker", metafunc.config.getoption("--brokers").split(","), indirect=True)


def pytest_collection_modifyitems(config, items):
    """The choice of tests. One that needs an optional server is chosen by the option that names that server.

    The quick tier runs by default. Naming a path or an optional server chooses from both tiers, as `--all` does.
    """
    chosen = config.getoption("--brokers").split(",")
    chosen += [name for name in OPTIONAL if config.getoption(f"--{name}")]
    items[:] = [item for item in items if all(mark.args[0] in chosen for mark in item.iter_markers("only"))]
    names_more = config.args_source == pytest.Config.ArgsSource.ARGS or chosen != ["redis"]
    if config.getoption("--slow"):
        items[:] = [item for item in items if not is_quick(item)]
    elif not (config.getoption("--all") or names_more):
        items[:] = filter(is_quick, items)


def is_quick(item):
    """Whether a test is in the quick tier. The servers that it needs decide, unless it is marked `quick`."""
    marks = {mark.name for mark in item.iter_markers()}
    return "quick" in marks or not ("only" in marks or {"stack", "broker_servers"} & set(item.fixturenames))


def pytest_assertrepr_compare(op, left, right):
    """Whole realms are compared, and pytest would cut their difference short."""
    if op == "==" and isinstance(left, dict) and isinstance(right, dict):
        return ["two that differ at:", *differing(left, right)[:40]]
    return None


@pytest.fixture(scope="session")
def stack():
    with open_folder() as folder:
        running = Stack(folder / "stack").start()
        yield running
        running.stop()


@pytest.fixture(scope="session")
def world(stack):
    return World(stack.about)


@pytest.fixture(scope="session")
def labs(stack, world):
    """A lab has backups only if its test gives it a store."""
    env = {name: value for name, value in stack.env.items() if name != "TENANTRY_BACKUP_URL"}
    return Labs(env | {"TENANTRY_DATABASE_URL": world.postgres_url})


@pytest.fixture(autouse=True)
def _tidy_stack(request):
    """The cleanup after each test that uses the stack. Fixtures of a wider scope come first, so their things stay."""
    if "stack" not in request.fixturenames:
        yield
        return
    with tidying_stack(request.getfixturevalue("stack"), request.getfixturevalue("world")):
        yield


@pytest.fixture
def lab_env(labs):
    with labs.new_env() as env:
        yield env


@pytest.fixture
def make_lab(lab_env):
    """Takes settings to change, in lower case. The lab has no worker yet."""
    labs = []

    def make(**changes):
        labs.append(Lab(lab_env | {f"TENANTRY_{name.upper()}": str(value) for name, value in changes.items()}))
        return labs[-1]

    yield make
    for each in labs:
        each.close()


@pytest.fixture
def lab(make_lab):
    return make_lab().start_worker()


@pytest.fixture
def restart(make_lab, blueprint_with):
    """Puts a lab with a changed blueprint, or changed settings, in the place of one that has run."""

    def restarted(lab, *replacements, **settings):
        lab.close()
        return make_lab(blueprint=blueprint_with(*replacements), **settings).start_worker()

    return restarted


@pytest.fixture
def proxy():
    proxies = []
    yield lambda url: proxies.append(Proxy(url)) or proxies[-1]
    for each in proxies:
        each.close()


@pytest.fixture
def blueprint_with(tmp_path):
    """Writes the default blueprint with some text replaced, and returns its path."""

    def write(*replacements):
        text = DEFAULT.read_text()
        for old, new in replacements:
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "blueprint.toml").write_text(text)
        return tmp_path / "blueprint.toml"

    return write


@pytest.fixture
def cells_file(tmp_path):
    """Takes each cell's values by its name, and returns the file's path."""

    def write(**cells):
        tables = [{"name": name} | values for name, values in cells.items()]
        lines = [
            line for each in tables for line in ("[[cells]]", *(f"{k} = {json.dumps(v)}" for k, v in each.items()))
        ]
        (tmp_path / "cells.toml").write_text("\n".join(lines))
        return tmp_path / "cells.toml"

    return write


@pytest.fixture
def deploy(make_lab):
    """Runs a product as it is now, in the place of the lab that ran it before."""
    labs = []

    def deployed(product, **settings):
        if labs:
            labs.pop().close()
        labs.append(make_lab(blueprint=product.path, **settings).start_worker())
        return labs[0]

    return deployed


@pytest.fixture(scope="session")
def acme(stack):
    """A finished tenant that tests may look at, and must not change."""
    return stack.client.provision(package="basic")


@pytest.fixture(scope="session")
def base_url():
    """Tests give whole addresses. pytest-playwright's own fixture is in a form that pytest has deprecated."""


@pytest.fixture(scope="session")
def browser_type_launch_args(browser_type_launch_args):
    on_path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    return browser_type_launch_args | {"executable_path": on_path, "args": ["--disable-quic"]}


@pytest.fixture(scope="session")
def browser_context_args(browser_context_args):
    return browser_context_args | {"reduced_motion": "reduce"}  # without a GPU, a spinner takes half a core


@pytest.fixture
def page(page):
    """Fails the test on a script error or a breach of the content security policy."""
    problems = []
    page.on("pageerror", lambda error: problems.append(error.message))
    page.on("console", lambda line: "Content Security Policy" in line.text and problems.append(line.text))
    page.context.set_default_timeout(120_000)
    yield page
    assert problems == []


@pytest.fixture
def console(lab, page):
    """A browser that is signed in to the lab as admin."""
    page.context.add_cookies([lab.session_cookie(Role.ADMIN)])
    return page


@pytest.fixture(params=["with scripts", "without scripts"])
def either(request, lab, new_context):
    """`console`, and then the same without JavaScript. Its `catch_up` reloads a page that is not live."""
    if request.param == "with scripts":
        page = request.getfixturevalue("console")
        page.has_scripts, page.catch_up = True, lambda: None
    else:
        page = new_context(java_script_enabled=False).new_page()
        page.context.add_cookies([lab.session_cookie(Role.ADMIN)])
        page.has_scripts, page.catch_up = False, page.reload
    return page


@pytest.fixture
def exhaustive(request):
    return request.config.getoption("--exhaustive")


@pytest.fixture(scope="module")
def broker_servers(tmp_path_factory):
    """Starts each kind when it is first asked for."""
    started = {}

    def server(kind):
        if kind not in started:
            started[kind] = SERVERS[kind](tmp_path_factory.mktemp(kind))
            started[kind].start()
        return started[kind]

    yield server
    for each in started.values():
        each.close()


@pytest.fixture
def broker(request, broker_servers):
    return broker_servers(request.param)
