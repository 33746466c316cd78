"""Faults at every step and request. By default a sample; all of them with `scripts/test --exhaustive`."""

import re
import signal
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import psutil
import pytest

from app.keycloak.realms import Realm
from app.keycloak.realms.prepopulated import PrepopulatedRealm
from app.saga.definition import Retry
from app.saga.errors import Transient
from app.tenants.erp.saga import provision_erp
from app.tenants.provision.saga import provision_tenant
from tests.support.background import do
from tests.support.client import unique
from tests.support.faults import Fails, Gate
from tests.support.sign_in import owner_signs_in
from tests.support.waiting import until
from tests.support.world import OWNERS

pytestmark = pytest.mark.only("faults")

STEPS = [*provision_tenant.steps, *(f"provision-erp/{name}" for name in provision_erp.steps)]
SAMPLES = {
    "crashing": ["AddPackage", "TriggerErpProvisioning", "provision-erp/DatabaseMigration", "SendNotification"],
    "failing": ["CreateInvoice", "SyncUserToBusinessOwnerRealm", "provision-erp/SeedUser", "Completed"],
}
PATIENT = Retry(attempts=30, first_delay=timedelta(milliseconds=1), longest_delay=timedelta(milliseconds=1))


def pytest_generate_tests(metafunc):
    for name in sorted(SAMPLES.keys() & metafunc.fixturenames):
        metafunc.parametrize(name, STEPS if metafunc.config.getoption("--exhaustive") else SAMPLES[name])


@pytest.fixture(params=["with a head start", "thing by thing"])
def has_head_start(request, monkeypatch):
    """A realm is built the second way where Keycloak refuses the first, and so is whatever a repair puts back."""
    if request.param == "thing by thing":
        monkeypatch.setattr(PrepopulatedRealm, "create", Realm.create)
    return request.param == "with a head start"


def paid_order(lab, **changes):
    """With a package and online payment, no step is skipped."""
    tenant = lab.api.order(package="basic", payment="online", **changes)
    lab.api.act(tenant, "signals/payment")
    return tenant


def test_a_crash_between_effect_and_commit_ends_in_the_same_tenant(make_lab, world, acme, crashing):
    lab = make_lab()
    tenant = paid_order(lab)
    assert lab.spawn_worker("kill", crashing).wait(120) == -signal.SIGKILL

    lab.end_leases()
    lab.start_worker().api.reaches(tenant, "completed")

    assert world.shape_of(tenant) == world.shape_of(acme)
    assert crashing.rpartition("/")[2] in [
        row["step"] for row in lab.sql("SELECT step FROM attempts WHERE ending = 'lost'")
    ]
    assert len(world.mail_to(tenant["owner_email"])) == 3  # invoice, password link, welcome
    counts = "SELECT (SELECT count(*) FROM invoices) i, (SELECT count(*) FROM invoice_lines) l, count(*) r FROM runs"
    assert lab.sql(counts) == [{"i": 1, "l": 2, "r": 2}]


def test_losing_the_reply_to_every_kind_of_write_ends_in_the_same_tenant(
    make_lab, proxy, stack, world, acme, has_head_start
):
    keycloak = proxy(stack.env["TENANTRY_KEYCLOAK_URL"])
    lab = make_lab(keycloak_url=keycloak.url, keycloak_public_url=world.keycloak_url)
    lab.retry_quickly(PATIENT)

    def first_of_its_kind(number):
        kinds = [re.sub(r"[0-9a-f-]{36}", "", write) for write in keycloak.writes]
        return kinds.index(kinds[number]) == number

    keycloak.loses = first_of_its_kind

    tenant = lab.start_worker().api.provision(package="basic")

    assert world.shape_of(tenant) == world.shape_of(acme)
    assert lab.sql("SELECT count(*) FROM attempts WHERE ending = 'failed'")[0]["count"] >= (
        10 if has_head_start else 20
    )
    assert len(world.mail_to(tenant["owner_email"])) == 2


def test_losing_the_reply_to_one_write_ends_in_the_same_tenant(
    make_lab, proxy, stack, world, exhaustive, has_head_start
):
    keycloak = proxy(stack.env["TENANTRY_KEYCLOAK_URL"])
    lab = make_lab(keycloak_url=keycloak.url, keycloak_public_url=world.keycloak_url)
    lab.retry_quickly()
    clean = world.shape_of(lab.start_worker().api.provision())
    writes = list(keycloak.writes)
    sampled = "/admin/realms" if has_head_start else "/executions/flow"
    sample = [number for number, write in enumerate(writes) if write.endswith(sampled)]

    for lost in range(len(writes)) if exhaustive else sample:
        keycloak.writes.clear()
        keycloak.loses = lost.__eq__
        tenant = lab.api.provision()

        assert any(len(step["attempts"]) == 2 for step in lab.api.run(tenant)["steps"]), writes[lost]
        assert world.shape_of(tenant) == clean, writes[lost]
        assert len(world.mail_to(tenant["owner_email"])) == 2, writes[lost]
    assert sample


def test_a_realm_whose_rights_show_a_moment_after_it_is_not_taken_for_anothers(make_lab, world, monkeypatch):
    """So Keycloak answers when a killed worker's request lands during the next attempt's look."""
    lab = make_lab()
    tenant, keycloak = lab.api.order(), lab.tenantry.services.keycloak
    name, send = tenant["subdomain"], keycloak.send
    late = {"realm": name, "enabled": True, "attributes": {"tenantry.owner": tenant["tenant_id"]}}
    world.keycloak.post("realms", json=late).raise_for_status()

    async def then_the_rights_show(method, path, *rest):
        reply = await send(method, path, *rest)
        if (method, path) == ("GET", f"admin/realms/{name}") and "id" not in reply.json():
            world.give_tenantry_rights_in(name)
        return reply

    monkeypatch.setattr(keycloak, "send", then_the_rights_show)

    lab.start_worker().api.reaches(tenant, "completed")

    assert owner_signs_in(world, tenant)["tenant_id"] == tenant["tenant_id"]


def test_failing_and_compensating_leaves_everything_as_before(lab, world, acme, failing):
    before, neighbour = world.everything_shared(), world.shape_of(acme)
    lab.inject(failing, Fails())
    owner = {"owner_email": acme["owner_email"]} if STEPS.index(failing) % 2 else {}  # half of them are new

    tenant = paid_order(lab, **owner)
    assert "The disk is full." in lab.api.reaches(tenant, "failed")["error"]
    lab.api.act(tenant, "compensate")
    lab.api.reaches(tenant, "compensated")

    assert world.everything_shared() == before
    assert world.shape_of(acme) == neighbour
    assert lab.sql("SELECT FROM invoices WHERE credit_note IS NULL") == []
    assert lab.sql("SELECT FROM subscriptions WHERE cancelled_at IS NULL") == []
    assert lab.sql("SELECT FROM owners WHERE id NOT IN (SELECT owner_id FROM invoices)") == []
    assert lab.sql("SELECT status FROM payments") == [{"status": "refund_due"}]


def test_compensating_five_at_once_with_their_erp_runs_mid_step(lab, world, acme):
    before = world.everything_shared()
    gate = lab.inject("provision-erp/ZatcaMigration", Gate(), timeout=timedelta(minutes=5))
    new_owner = f"{unique()}@example.com"
    tenants = [lab.api.order(owner_email=email) for email in [acme["owner_email"]] * 2 + [new_owner] * 3]
    until(lambda: gate.done == 5)

    with ThreadPoolExecutor(5) as pool:
        list(pool.map(lambda tenant: lab.api.act(tenant, "compensate"), tenants))
    until(lambda: len(lab.sql("SELECT FROM runs WHERE status = 'compensating'")) == 10)
    assert all(world.has_database(tenant["database"]) for tenant in tenants)
    gate.opened.set()

    for tenant in tenants:
        lab.api.reaches(tenant, "compensated")
    assert world.everything_shared() == before
    assert owner_signs_in(world, acme)["tenant_id"] == acme["tenant_id"]


def test_an_account_that_tenantry_did_not_make_is_kept_as_it_is(lab, world):
    email = f"{unique()}@example.com"
    world.send("POST", OWNERS, "users", {"username": unique(), "email": email, "firstName": "Kept", "enabled": True})
    before = world.everything_shared()
    lab.inject("CreateFirstBrokerLoginFlow", Fails())

    run = lab.api.reaches(lab.api.order(owner_email=email), "failed")
    lab.api.act(run, "compensate")
    lab.api.reaches(run, "compensated")

    assert world.everything_shared() == before


@pytest.mark.parametrize("path_end", ["admin/realms", f"{OWNERS}/clients"])
def test_a_frozen_worker_records_nothing_and_leaves_nothing_in_an_undone_run(make_lab, world, tmp_path, path_end):
    before = world.everything_shared()
    lab = make_lab()
    lab.env["WROTE"] = str(tmp_path / "wrote")
    tenant = lab.api.order()
    zombie = lab.spawn_worker("freeze", path_end)
    until(lambda: psutil.Process(zombie.pid).status() == psutil.STATUS_STOPPED)
    lab.api.act(tenant, "compensate")
    lab.end_leases()
    undone = lab.start_worker().api.reaches(tenant, "compensated")
    lab.sql("DELETE FROM outbox")  # so that it is the thawed worker's own report that cleans up

    zombie.send_signal(signal.SIGCONT)

    until(lambda: lab.sql("SELECT FROM outbox WHERE delivered_at IS NOT NULL"))
    assert (tmp_path / "wrote").exists()
    assert lab.api.run(tenant) == undone
    assert world.everything_shared() == before


def test_a_creation_that_lands_after_the_undo_has_looked_is_removed(lab, world):
    lab.inject("CreateRealm", Fails(Transient("It timed out.")), first=True, retry=Retry(attempts=1))
    tenant = lab.api.order()
    lab.api.reaches(tenant, "failed")
    lab.api.act(tenant, "compensate")
    lab.api.reaches(tenant, "compensated")
    late = {"realm": tenant["subdomain"], "attributes": {"tenantry.owner": tenant["tenant_id"]}}

    do(lab.tenantry.services.keycloak.root.post("realms", body=late))
    lab.sql("UPDATE outbox SET due_at = now()")

    until(lambda: not world.has_realm(tenant["subdomain"]))
