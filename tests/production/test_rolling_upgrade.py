"""The catalog is in the application's request path, so it answers through an upgrade and through Keycloak's outages."""

import shutil
import threading
from contextlib import contextmanager
from pathlib import Path

import pytest

from app.database.connect import connect
from app.database.schema import metadata
from tests.support.background import do
from tests.support.client import Client
from tests.support.released import Released
from tests.support.stack import tenantry
from tests.support.waiting import until

ROOT = Path(__file__).parents[2]
NEXT_MIGRATION = """
import sqlalchemy as sa
from alembic import op

revision, down_revision = "9000", "{head}"


def upgrade():
    for table in {tables}:
        op.add_column(table, sa.Column("added_later", sa.Text))
"""


@pytest.fixture
def next_release(lab_env, tmp_path):
    """This release, with one more migration that follows the rule and touches every table."""
    for folder in ("app", "jobs", "migrations", "static", "templates"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    head = max((ROOT / "migrations/control").glob("0*.py")).name[:4]
    text = NEXT_MIGRATION.format(head=head, tables=sorted(metadata.tables))
    (tmp_path / "migrations/control/9000_next.py").write_text(text)
    release = Released(tmp_path, lab_env)
    yield release
    release.kill()


@contextmanager
def asking(lab, path):
    """Yields the statuses that a client gets, which asks without a pause."""
    statuses, is_over, client = [], threading.Event(), lab.client("service")

    def ask():
        while not is_over.is_set():
            statuses.append(client.get(path).status_code)

    thread = threading.Thread(target=ask)
    thread.start()
    try:
        yield statuses
        assert thread.is_alive()
    finally:
        is_over.set()
        thread.join()


def test_the_catalog_answers_throughout_an_upgrade_and_an_outage_of_keycloak(make_lab, world, proxy, next_release):
    keycloak = proxy(world.keycloak_url)
    lab = make_lab(keycloak_url=keycloak.url, keycloak_public_url=world.keycloak_url).start_worker()
    tenant = lab.api.provision()
    path = f"/api/tenants/{tenant['subdomain']}/connection?secrets=false"
    slow_reader = do(connect(lab.settings.database_url))
    do(slow_reader.execute("BEGIN; LOCK api_tokens IN ACCESS SHARE MODE"))

    with asking(lab, path) as statuses:
        migration = next_release.spawn("-m", "app", "migrate")
        until(lambda: lab.sql("SELECT FROM pg_locks WHERE NOT granted AND relation = 'api_tokens'::regclass"))
        so_far = len(statuses)
        until(lambda: len(statuses) > so_far + 20)
        do(slow_reader.close())
        assert migration.wait(120) == 0
        assert lab.sql("TABLE alembic_version") == [{"version_num": "9000"}]

        assert lab.api.get("/readyz").status_code == 200
        assert tenantry("migrate", env=lab.env).returncode == 0
        lab.stop_workers()
        lab.spawn_worker()
        assert world.has_realm(lab.api.provision()["subdomain"])
        [newer] = next_release.serve("a-token")
        assert newer.get(path).json() == lab.api.get(path).json()

        keycloak.go_down()
        so_far = len(statuses)
        until(lambda: len(statuses) > so_far + 20)
    assert set(statuses) == {200}

    lab.sql("UPDATE compatibility SET oldest_compatible = '9000'")
    assert lab.api.get("/readyz").status_code == 503


def test_a_conditional_request_gets_304_until_the_answer_changes(make_lab):
    lab = make_lab(tenant_database_address="db.example.com:6432").start_worker()
    tenant, service = lab.api.provision(), lab.client("service")
    path = f"/api/tenants/{tenant['subdomain']}/connection?secrets=false"
    first = service.get(path)
    known = {"if-none-match": f'"other", W/{first.headers["etag"]}'}

    assert "@db.example.com:6432/" in first.json()["database_url"]
    assert (service.get(path, headers=known).status_code, service.get(path, headers=known).content) == (304, b"")
    assert Client(lab.url, "tnt_wrong").get(path, headers=known).status_code == 401
    lab.api.does("suspend", tenant)
    assert service.get(path, headers=known).json()["stage"] == "suspended"
