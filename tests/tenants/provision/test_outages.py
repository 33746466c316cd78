from contextlib import contextmanager
from uuid import uuid4

import pytest
from playwright.sync_api import expect

from app.saga.calls import Recording
from app.saga.definition import Retry
from app.saga.errors import Transient
from tests.support.background import do
from tests.support.faults import Fails
from tests.support.waiting import until

pytestmark = pytest.mark.only("faults")


@pytest.mark.parametrize(
    ("setting", "dependency", "step", "said"),
    [
        ("keycloak_url", "keycloak", "CreateRealm", "Keycloak"),
        ("smtp_url", "smtp", "SendNotification", "the mail server"),
        ("erp_database_url", "erp", "DatabaseMigration", "the tenants’ database server"),
    ],
)
def test_runs_wait_out_an_outage_without_spending_attempts(
    make_lab, lab_env, proxy, page, setting, dependency, step, said
):
    server = proxy(lab_env[f"TENANTRY_{setting.upper().removeprefix('ERP_')}"])
    lab = make_lab(**{setting: server.url})
    lab.retry_quickly(Retry(attempts=1))
    lab.start_worker()

    def blocked():
        return lab.sql("SELECT FROM runs WHERE status = 'waiting' AND blocked_on = $1", dependency)

    server.go_down()
    first = lab.api.order()
    until(blocked)
    second = lab.api.order()
    until(lambda: len(blocked()) == 2)
    page.context.add_cookies([lab.session_cookie("viewer")])
    page.goto(f"{lab.url}/runs/{second['run_id']}")
    expect(page.get_by_role("heading", name=f"Waiting for {said}, which is down")).to_be_visible()

    server.come_back()

    lab.api.reaches(first, "completed")
    lab.api.reaches(second, "completed")
    endings = lab.sql("SELECT ending FROM attempts WHERE step = $1 ORDER BY ending", step)
    assert [row["ending"] for row in endings] == ["outage", "succeeded", "succeeded"]


def test_one_tenants_errors_never_open_a_breaker(lab):
    lab.retry_quickly()
    lab.inject("CreateRealm", Fails(Transient("Keycloak answered 500.")), first=True)

    run = lab.api.reaches(lab.api.order(), "failed")

    assert [attempt["outcome"] for attempt in lab.api.step(run, "CreateRealm")["attempts"]] == [
        "failed",
        "failed",
        "exhausted",
    ]
    assert lab.sql("SELECT FROM breakers") == []


def test_an_order_is_taken_while_redis_is_down_and_runs_once_it_is_back(make_lab, lab_env, proxy):
    queue = proxy(lab_env["TENANTRY_REDIS_URL"])
    lab = make_lab(redis_url=queue.url).start_worker()
    lab.api.reaches(lab.api.order(payment="online"), "waiting")

    queue.go_down()
    tenant = lab.api.order(payment="online")
    queue.come_back()

    lab.api.reaches(tenant, "waiting")


@contextmanager
def keycloak_cut_off(world, table, times):
    """Its next writes to the table lose their connection to the database."""
    cut = f"""
    DO $do$ BEGIN
        CREATE SEQUENCE cuts; GRANT ALL ON cuts TO PUBLIC;
        CREATE FUNCTION cut() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            PERFORM pg_terminate_backend(pg_backend_pid()) WHERE nextval('cuts') <= {times};
            RETURN NULL;
        END $$;
        CREATE TRIGGER cut AFTER INSERT OR UPDATE OR DELETE ON {table} EXECUTE FUNCTION cut();
    END $do$
    """
    world.sql(cut, database="keycloak")
    try:
        yield
    finally:
        world.sql("DO $$ BEGIN DROP FUNCTION cut CASCADE; DROP SEQUENCE cuts; END $$", database="keycloak")


def test_a_step_is_tried_again_when_keycloak_says_that_its_database_failed(lab, world):
    tenant = lab.api.provision()
    world.send("PUT", tenant["subdomain"], body={"failureFactor": 3})

    with keycloak_cut_off(world, "realm_attribute", times=2):
        run = lab.api.repair(tenant)

    first = lab.api.step(run, "ConfigureLoginSettings")["attempts"][0]
    assert first["error"] == "Keycloak answered 400: Database operation failed."
    assert world.get(tenant["subdomain"])["failureFactor"] == 10


def test_a_request_that_keycloak_blames_for_the_loss_of_its_database_is_sent_again(make_lab, world):
    realm = make_lab().tenantry.services.keycloak.realm("business-owners")
    address, recording = f"{uuid4().hex}@example.com", Recording()

    with keycloak_cut_off(world, "user_entity", times=1), recording.on():
        do(realm.add("users", body={"username": address, "email": address}))

    assert [call.status for call in recording.calls if call.request.endswith("/users")] == [400, 201]
    assert world.user("business-owners", address)
