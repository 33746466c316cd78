import pytest
from aiosmtpd.controller import Controller
from aiosmtpd.handlers import Sink
from aiosmtpd.smtp import AuthResult

from app import trials
from app.local import ports
from tests.support.background import sql
from tests.support.client import unique
from tests.support.lab import with_database
from tests.support.stack import tenantry


def test_a_sound_installation_passes(stack, world):
    examined = tenantry("doctor", env=stack.env)

    assert (examined.returncode, "FAIL" in examined.stdout) == (0, False), examined.stdout
    assert sql(stack.env["TENANTRY_DATABASE_URL"], "SHOW is_superuser") == [{"is_superuser": "off"}]
    assert "Keycloak can send mail" in examined.stdout
    sender = world.get("business-owners")["smtpServer"]["from"]
    assert (bool(world.mail_to(sender)), world.get("business-owners", "users", email=sender)) == (True, [])


@pytest.mark.parametrize(
    ("version", "disabled", "said"),
    [
        ("26.4.0", [], None),
        ("26.10.1.redhat-00002", ["DOCKER"], None),
        ("26.3.5", [], "supports Keycloak 26.4"),
        ("27.0.0", [], "It is version 27.0.0"),
        ("26.7.3", ["UPDATE_EMAIL"], "update-email is disabled"),
    ],
)
def test_an_unsupported_keycloak_is_named(version, disabled, said):
    found = trials.why_unsupported(version, disabled)
    assert said in found if said else found is None


def test_a_wrong_path_is_named_and_a_deleted_administrator_is_not_needed(stack):
    moved = stack.env | {"TENANTRY_KEYCLOAK_URL": stack.env["TENANTRY_KEYCLOAK_URL"] + "/auth"}
    assert "answered 404" in tenantry("doctor", env=moved).stdout

    again = tenantry("setup-keycloak", "--admin", "gone", env=stack.env | {"KEYCLOAK_ADMIN_PASSWORD": "any"})

    assert again.returncode == 0, again.stderr


def test_doctor_names_each_thing_that_is_wrong(stack, world, blueprint_with):
    client, role = unique(), unique("r").replace("-", "_")
    world.send(
        "POST", "master", "clients", {"clientId": client, "secret": "a-long-secret", "serviceAccountsEnabled": True}
    )
    world.sql(f"CREATE ROLE {role} LOGIN CREATEROLE PASSWORD 'a-long-secret'")
    world.sql(f"CREATE DATABASE {role} OWNER {role}")
    refuses = {"authenticator": lambda *_: AuthResult(success=False, handled=False), "auth_require_tls": False}
    smtp = Controller(Sink(), "127.0.0.1", ports.pick(), **refuses)
    smtp.start()
    wrong = {
        "TENANTRY_ERP_DATABASE_URL": with_database(world.postgres_url, role, username=role, password="a-long-secret"),
        "TENANTRY_SMTP_URL": f"smtp://tenantry:wrong-password@127.0.0.1:{smtp.port}",
        "TENANTRY_BLUEPRINT": str(blueprint_with(('"keycloak.v2"', '"our-brand"'))),
    }
    account = {"TENANTRY_KEYCLOAK_CLIENT_ID": client, "TENANTRY_KEYCLOAK_CLIENT_SECRET": "a-long-secret"}

    first, second = (tenantry("doctor", env=stack.env | changes) for changes in (wrong, account))
    smtp.stop()

    assert (first.returncode, second.returncode) == (1, 1)
    for said in ("lacks CREATEDB", "did not accept Tenantry's password", "no login theme named “our-brand”"):
        assert said in first.stdout
    for said in ("Give it the role create-realm", "Always use lightweight access token"):
        assert said in second.stdout


def test_serve_refuses_to_start_without_a_secret(stack):
    refused = tenantry("serve", env=stack.env | {"TENANTRY_SECRET_KEY": ""})

    assert (refused.returncode, refused.stderr) == (1, "Error: TENANTRY_SECRET_KEY: not set.\n")


def test_erp_url_joins_a_running_up(stack, acme):
    printed = tenantry("erp-url", acme["subdomain"], "--data-dir", stack.folder)

    assert printed.stdout.strip() == stack.client.connection(acme)["database_url"]


def test_the_other_commands_join_a_running_up_too_or_say_how_to(stack, acme, tmp_path):
    beside = ("--data-dir", stack.folder)

    assert (
        tenantry("database-url", acme["subdomain"], *beside).stdout.strip()
        == stack.client.connection(acme)["database_url"]
    )
    assert tenantry("login-link", *beside).stdout.startswith(f"{stack.about['console_url']}/login/link")
    assert "ok    A worker is running" in tenantry("doctor", *beside).stdout
    assert "Name the folder of a running `up` with --data-dir" in tenantry("doctor", "--data-dir", tmp_path).stderr
