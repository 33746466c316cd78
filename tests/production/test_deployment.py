"""The Dockerfile's own commands, run outside a container, against servers that Tenantry did not start."""

import json
import re
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
from playwright.sync_api import expect

from app.local import keycloak_dist, ports
from app.local.folder import locked
from app.local.keycloak import Keycloak
from app.local.postgres import Postgres
from app.local.supervisor import Supervisor
from tests.support.background import do, spawn, sql
from tests.support.client import Client
from tests.support.lab import with_database
from tests.support.reverse_proxy import ReverseProxy
from tests.support.sign_in import PASSWORD, owner_signs_in
from tests.support.stack import clean_env
from tests.support.waiting import until
from tests.support.world import World, text_of
from tests.web.test_sign_in import OPERATORS, through_keycloak

ROOT = Path(__file__).parents[2]
DOCKERFILE = (ROOT / "Dockerfile").read_text()


def install_as_the_image_does(folder):
    for name in re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.MULTILINE):
        (folder / "src").mkdir(exist_ok=True)
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, folder / "src" / name)
    for command in re.findall(r"^RUN (.*/opt/tenantry.*)", DOCKERFILE, re.MULTILINE):
        here = (
            command.replace("/opt/", f"{folder}/")
            .replace("/src", f"{folder}/src")
            .replace("python ", f"{sys.executable} ", 1)
        )
        subprocess.run(here, shell=True, check=True, env=clean_env() | {"PIP_COMPILE": "0", "PYTHONPATH": ""})
    shutil.rmtree(folder / "src")
    return folder / "tenantry/bin/tenantry"


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


def test_two_consoles_and_two_workers_behind_a_proxy_with_keycloak_under_a_prefix(
    stack, lab_env, tmp_path, cleanup, page
):
    outside, inside = ReverseProxy(), ReverseProxy()
    folder = cleanup.enter_context(locked(stack.folder.with_name("theirs")))
    supervisor, postgres = Supervisor(folder), Postgres(folder)
    cleanup.callback(lambda: (do(supervisor.stop_all()), outside.close(), inside.close()))
    keycloak, consoles = Keycloak(folder, postgres, f"{outside.url}/auth"), [ports.pick(), ports.pick()]
    do(postgres.start(supervisor))
    starting = spawn(keycloak.start(supervisor, do(keycloak_dist.installed(supervisor))))
    program = install_as_the_image_does(tmp_path)
    for statement in (
        "CREATE ROLE app LOGIN CREATEDB CREATEROLE PASSWORD 'p@ss/word'",
        "CREATE DATABASE app OWNER app",
    ):
        sql(postgres.url("postgres"), statement)
    outside.route("/auth", keycloak.port)
    outside.route("", *consoles)
    inside.route("/internal", keycloak.port)
    env = {name: lab_env[name] for name in ("TENANTRY_REDIS_URL", "TENANTRY_SMTP_URL", "TENANTRY_SECRET_KEY")} | {
        "TENANTRY_DATABASE_URL": with_database(postgres.url("app"), "app", username="app", password="p@ss/word"),
        "TENANTRY_KEYCLOAK_URL": f"{inside.url}/internal",
        "TENANTRY_KEYCLOAK_PUBLIC_URL": f"{outside.url}/auth/",
        "TENANTRY_KEYCLOAK_CLIENT_SECRET": "chosen-by-the-engineer",
        "TENANTRY_CONSOLE_URL": outside.url,
        "KEYCLOAK_ADMIN_PASSWORD": keycloak.admin["password"],
    }

    def run(*arguments):
        return subprocess.run([program, *arguments], env=env, cwd=tmp_path, capture_output=True, text=True)

    assert "extra `local`" in run("up").stderr
    assert "Run `tenantry migrate`" in run("serve").stderr
    starting.result(300)
    assert [run("migrate").stderr, run("setup-keycloak", "--admin", "admin").stderr] == ["", ""]
    serve = " ".join(json.loads(re.search(r"^CMD (.*)", DOCKERFILE, re.MULTILINE)[1])).replace("0.0.0.0", "127.0.0.1")
    for command in (*(serve.replace("8000", str(port)) for port in consoles), "worker", "worker"):
        process = subprocess.Popen([program, *command.split()], env=env, cwd=tmp_path)
        cleanup.callback(lambda process=process: (process.terminate(), process.wait()))
    until(lambda: not any(map(ports.is_free, consoles)) and len(sql(postgres.url("app"), "SELECT FROM workers")) == 2)
    assert (doctor := run("doctor")).returncode == 0, doctor.stdout

    public = {"TENANTRY_KEYCLOAK_URL": f"{outside.url}/auth", "TENANTRY_DATABASE_URL": postgres.url("postgres")}
    world = World({"env": public, "keycloak_admin": keycloak.admin, "mail_dir": stack.about["mail_dir"]})
    world.send("POST", OPERATORS, "users", {"username": "nora", "email": "nora@example.com", "enabled": True})
    world.set_password(OPERATORS, "nora@example.com", PASSWORD)
    mappings = f"users/{world.user(OPERATORS, 'nora@example.com')['id']}/role-mappings/realm"
    world.send("POST", OPERATORS, mappings, [world.get(OPERATORS, "roles/admin")])
    through_keycloak(page, f"{outside.url}/tokens", "nora")
    expect(page).to_have_url(f"{outside.url}/tokens")
    page.get_by_label("Name").fill("orders")
    page.get_by_label("onboarding").check()
    page.get_by_role("button", name="Create token").click()
    tenant = Client(outside.url, page.locator("#new-token").inner_text()).order()
    page.goto(f"{outside.url}/tenants/{tenant['subdomain']}")

    expect(page.locator("#heading .badge")).to_have_text("Active")
    assert f"{outside.url}/auth/realms/business-owners/" in text_of(world.mail_to(tenant["owner_email"])[0])
    assert owner_signs_in(world, tenant)["iss"] == f"{outside.url}/auth/realms/{tenant['subdomain']}"
