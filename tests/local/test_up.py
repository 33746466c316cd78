import os
import signal
import socket

import httpx
import psutil
import pytest
from playwright.sync_api import expect

from app.local import ports
from app.local.folder import Folder
from tests.support.products import Product
from tests.support.sign_in import owner_signs_in
from tests.support.stack import Stack, tenantry
from tests.support.waiting import until
from tests.support.world import World


def descendants(stack):
    return psutil.Process(stack.process.pid).children(recursive=True)


def alive(processes):
    return [each for each in processes if each.is_running() and each.status() != psutil.STATUS_ZOMBIE]


@pytest.fixture
def beside(stack):
    """Makes a second stack, beside the one that all tests share."""
    made = []

    def make(name, env=None):
        made.append(Stack(stack.folder.with_name(name), env))
        return made[-1].start()

    yield make
    for each in made:
        each.stop()


@pytest.mark.only("faults")
def test_a_stack_survives_the_death_of_any_part_and_stops_cleanly(stack, beside, page):
    second = beside("with a space")
    first_tenant = second.client.provision()
    assert (second.folder / "stack.json").stat().st_mode & 0o777 == 0o600
    assert stack.client.get(f"/api/tenants/{first_tenant['subdomain']}").status_code == 404

    # Killed outright, it leaves its children behind. The next start clears them away and has the data.
    orphans = descendants(second)
    second.stop(signal.SIGKILL)
    second.start()
    assert alive(orphans) == []
    assert owner_signs_in(World(second.about), first_tenant)["tenant_id"] == first_tenant["tenant_id"]

    # The servers die under a console and a worker, which go on without a restart.
    before = second.about["pids"]
    for name in ("postgres", "redis", "keycloak"):
        os.kill(before[name], signal.SIGKILL)
    until(lambda: all(second.about["pids"][name] != before[name] for name in ("postgres", "redis", "keycloak")))
    until(lambda: second.client.get("/readyz").is_success)
    later_tenant = second.client.provision()
    assert [second.about["pids"][name] for name in ("web", "worker")] == [before["web"], before["worker"]]

    page.goto(second.login_link())
    with page.expect_response(lambda response: "event-stream" in response.headers.get("content-type", "")):
        page.goto(f"{second.about['console_url']}/tenants/{later_tenant['subdomain']}")
    children = descendants(second)
    assert second.stop(signal.SIGINT) == 0
    assert alive(children) == []
    assert not (second.folder / "stack.json").exists()
    expect(page.locator("#connection")).to_be_visible()


@pytest.mark.parametrize("app_url", ["", "http://localhost:3000/{subdomain}"])
def test_outside_servers_and_the_blueprints_app_are_used_in_place_of_embedded_ones(beside, lab_env, tmp_path, app_url):
    product = Product(tmp_path, f'app_url = "{app_url}"' if app_url else "")
    outside = (
        "DATABASE_URL",
        "REDIS_URL",
        "SMTP_URL",
        "KEYCLOAK_URL",
        "KEYCLOAK_CLIENT_SECRET",
        "SECRET_KEY",
        "CONSOLE_URL",
    )
    env = {f"TENANTRY_{name}": lab_env[f"TENANTRY_{name}"] for name in outside}
    second = beside(f"outside-{len(app_url)}", env | {"TENANTRY_BLUEPRINT": str(product.path)})

    assert set(second.about["pids"]) == {"web", "worker", *([] if app_url else ["app"])}
    assert second.client.provision()["app_url"].startswith("http://localhost:3000/") is bool(app_url)
    assert ("A stand-in page" in second.output.read_text()) is not bool(app_url)
    assert httpx.get(f"http://127.0.0.1:{second.port}/readyz").is_success
    children = descendants(second)
    assert second.stop(signal.SIGTERM) == 0
    assert alive(children) == []


def test_a_second_up_on_the_same_folder_gets_one_sentence(stack):
    second = tenantry("up", "--data-dir", stack.folder, "--port", ports.pick())

    assert (second.returncode, second.stderr) == (
        1,
        f"Error: Another `tenantry up` is already running on {stack.folder}.\n",
    )
    assert stack.client.get("/readyz").is_success
    assert (stack.folder / "stack.json").exists()


def test_no_server_gets_the_port_on_which_the_console_will_listen(tmp_path):
    folder, left = Folder(tmp_path), {ports.pick() for _ in range(20)}
    folder.reserved_ports = set(range(1 << 16)) - left
    assert folder.port("Keycloak") in left


def test_a_taken_port_gets_one_sentence(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as squatter:
        port = squatter.getsockname()[1]
        refused = tenantry("up", "--data-dir", tmp_path / "data", "--port", port)

    assert (refused.returncode, refused.stdout) == (1, "")
    assert refused.stderr == f"Error: Port {port} is taken or not allowed. Choose another with --port.\n"
