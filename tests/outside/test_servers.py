"""PostgreSQL, Redis and mail servers as they are handed out."""

import socket
import ssl
import subprocess
import threading
from contextlib import contextmanager, suppress

import pytest
import redis
from aiosmtpd.controller import Controller
from aiosmtpd.handlers import Sink
from aiosmtpd.smtp import AuthResult

from app import trials
from app.database import urls
from app.erp.server import Server
from app.local import ports
from app.local.postgres import binaries
from app.messaging.smtp import Mailer
from app.messaging.wakeups import Wakeups
from app.saga.errors import Permanent, Transient
from app.settings import ConfigError, load_settings
from tests.support.background import do, sql
from tests.support.brokers import Valkey
from tests.support.faults import toy_saga, toy_step
from tests.support.lab import with_database
from tests.support.programs import NOT_ROOT, running, system_postgres
from tests.support.servers import open_folder
from tests.support.stack import tenantry
from tests.support.tls import certificate
from tests.support.waiting import until


def a_run_completes(lab):
    lab.api.reaches(lab.start(toy_saga(toy_step("A"), toy_step("B"))), "completed")


@contextmanager
def valkey(folder, *options):
    server = Valkey(folder)
    with running([*server.command, *options], server.port, cwd=folder):
        yield server


@pytest.mark.parametrize("kind", ["replica", "cluster", "password"])
def test_runs_move_without_a_usable_redis_and_the_overview_says_why(make_lab, tmp_path, kind):
    options, said = {
        "replica": (["--replicaof", "127.0.0.1", str(ports.pick())], "read only"),
        "cluster": (["--cluster-enabled", "yes", "--cluster-port", str(ports.pick())], "slot"),
        "password": (["--requirepass", "another"], "uthenticat"),
    }[kind]
    with valkey(tmp_path, *options) as server:
        lab = make_lab(redis_url=server.url).start_worker()

        a_run_completes(lab)

        with pytest.raises(Transient, match=f"(?i)cannot be used.*{said}"):
            do(lab.tenantry.wakeups.probe())
        until(lambda: "Redis cannot be used" in lab.browser("viewer").get("/").text)
        lab.stop_workers()


def test_after_a_failover_connections_leave_the_replica(tmp_path):
    with valkey(tmp_path) as server:
        wakeups, admin = Wakeups(server.url), redis.Redis.from_url(server.url)
        do(wakeups.probe())
        admin.replicaof("127.0.0.1", ports.pick())

        do(wakeups.wake_outbox())

        until(lambda: len(admin.client_list()) == 1)


def test_another_hosts_certificate_is_refused_by_rediss(tmp_path):
    own, authority = certificate(tmp_path, "other.example")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(own)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=shake_hands, args=[listener, context], daemon=True).start()

        with pytest.raises(Transient, match="mismatch"):
            do(Wakeups(f"rediss://127.0.0.1:{listener.getsockname()[1]}?ssl_ca_certs={authority}").probe())


def shake_hands(listener, context):
    with suppress(OSError), context.wrap_socket(listener.accept()[0], server_side=True):
        pass


def test_a_url_with_two_hosts_and_libpqs_parameters(make_lab, lab_env):
    ours = urls.parsed(lab_env["TENANTRY_DATABASE_URL"])
    hosts = f"127.0.0.1:{ports.pick()},127.0.0.1:{ours.port}"
    query = f"user={ours.username}&password={ours.password}&connect_timeout=5&channel_binding=prefer&keepalives=1"

    a_run_completes(make_lab(database_url=f"postgres://{hosts}/{ours.database}?{query}").start_worker())


def works_with(lab):
    a_run_completes(lab.start_worker())
    do(trials.make_a_database(lab.tenantry.services))
    lab.stop_workers()


@pytest.mark.only("system-postgres")
def test_behind_pgbouncer(make_lab, lab_env, engine_labs):
    ours, port = urls.parsed(lab_env["TENANTRY_DATABASE_URL"]), ports.pick()
    admin = urls.parsed(engine_labs.env["TENANTRY_DATABASE_URL"])  # it looks up the other roles' passwords
    with open_folder() as folder:
        (folder / "users").write_text(f'"{admin.username}" "{admin.password}"\n')
        (folder / "pgbouncer.ini").write_text(
            f"[databases]\n* = host=127.0.0.1 port={ours.port} auth_user={admin.username}\n"
            "[pgbouncer]\nlisten_addr = 127.0.0.1\nserver_idle_timeout = 1\n"
            f"listen_port = {port}\nunix_socket_dir =\nauth_type = scram-sha-256\nauth_file = {folder}/users\n"
        )
        with running(["/usr/sbin/pgbouncer", folder / "pgbouncer.ini"], port, user=NOT_ROOT):
            works_with(make_lab(database_url=urls.dsn(ours.set(port=port))))


@pytest.mark.only("system-postgres")
def test_over_tls_with_a_private_authority(make_lab, lab_env, monkeypatch):
    def migrate(url):
        return tenantry("migrate", env=lab_env | {"TENANTRY_DATABASE_URL": url})

    with open_folder() as folder:
        own, authority = certificate(folder)
        with system_postgres(folder, own) as url:
            assert migrate(f"{url}?sslrootcert={authority}").returncode == 0
            assert "certificate verify failed" in migrate(f"{url}?sslrootcert=system").stderr
            monkeypatch.setenv("SSL_CERT_FILE", str(authority))

            works_with(make_lab(database_url=f"{url}?sslrootcert=system"))


@pytest.mark.parametrize("option", ["channel_binding=require", "gssencmode=require", "require_auth=scram-sha-256"])
def test_a_protection_that_cannot_be_given_is_named(option):
    with pytest.raises(ConfigError, match=f"TENANTRY_DATABASE_URL: {option} cannot be honoured"):
        load_settings(database_url=f"postgresql://db/tenantry?{option}")


def test_the_systems_roots_allow_no_weaker_check():
    with pytest.raises(ConfigError, match="needs sslmode=verify-full"):
        load_settings(database_url="postgresql://db/tenantry?sslrootcert=system&sslmode=require")


def test_a_tenants_address_holds_only_its_own_login_and_libpq_reads_it(lab_env):
    ours = urls.parsed(lab_env["TENANTRY_DATABASE_URL"])
    server = Server(
        f"postgresql://127.0.0.1:1,127.0.0.1:{ours.port}/x?user=admin&password=of-the-admin&sslpassword=too&dbname=y"
    )

    address = urls.for_others(server.login("erp_acme", "own").url)

    assert address == f"postgresql://erp_acme:own@/erp_acme?host=127.0.0.1,127.0.0.1&port=1,{ours.port}"
    same = address.replace("erp_acme:own", f"{ours.username}:{ours.password}").replace("erp_acme", ours.database)
    assert subprocess.check_output([binaries() / "psql", same, "-Atc", "SELECT user"], text=True) == "lab\n"


def test_a_public_schema_that_belongs_to_the_providers_role(make_lab, engine_labs):
    """An imitation of Azure, where that role owns it in template0 and the administrator is its member."""
    lab, superuser = make_lab(), engine_labs.env["TENANTRY_DATABASE_URL"]

    def give_public_to(owner):
        sql(superuser, "ALTER DATABASE template0 ALLOW_CONNECTIONS true")
        sql(with_database(superuser, "template0"), f"ALTER SCHEMA public OWNER TO {owner}")
        sql(superuser, "ALTER DATABASE template0 ALLOW_CONNECTIONS false")

    sql(superuser, "CREATE ROLE provider ROLE lab")
    give_public_to("provider")
    try:
        do(trials.make_a_database(lab.tenantry.services))
    finally:
        give_public_to("pg_database_owner")

    assert sql(superuser, "SELECT FROM pg_roles WHERE rolname LIKE 'tenantry_doctor%'") == []


def test_a_read_only_database_server_is_waited_for(lab_env):
    server = Server(lab_env["TENANTRY_DATABASE_URL"] + "?options=-c%20default_transaction_read_only%3Don")

    async def write():
        async with server.as_admin() as admin:
            await admin.execute("CREATE TABLE t ()")

    for attempt in (server.probe, write):
        with pytest.raises(Transient, match="read-only"):
            do(attempt())


def test_a_password_goes_through_starttls_where_it_is_offered_and_454_passes(tmp_path, monkeypatch):
    own, authority = certificate(tmp_path)
    context, logins = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), []
    context.load_cert_chain(own)

    def busy(server, session, *_):
        logins.append(bool(session.ssl))
        return AuthResult(success=False, handled=False, message="454 4.7.0 Try later")

    smtp = Controller(
        Sink(), "127.0.0.1", ports.pick(), tls_context=context, authenticator=busy, auth_require_tls=False
    )
    smtp.start()
    mailer = Mailer.from_url(f"smtp://user:secret@127.0.0.1:{smtp.port}", "a@example.com", "A")
    try:
        with pytest.raises(Transient, match="certificate verify failed"):
            do(mailer.probe())
        monkeypatch.setenv("SSL_CERT_FILE", str(authority))
        with pytest.raises(Transient, match="454"):
            do(mailer.probe())
    finally:
        smtp.stop()

    assert set(logins) == {True}


def test_a_keycloak_address_that_is_neither_https_nor_private_is_named():
    """These are literal addresses, and nothing connects to them."""
    do(trials.require_https_unless_private("http://127.0.0.1:8080", "http://10.1.2.3", "https://203.0.113.5"))

    with pytest.raises(Permanent, match="neither https nor private"):
        do(trials.require_https_unless_private("http://203.0.113.5"))
