"""Whatever goes wrong in a backup or a restore, exactly one whole tenant is left."""

import resource

import pytest

from tests.support.backups import BOTH, add_clerk, back_up, backups_of, leftovers_in, notes_in, write_note
from tests.support.faults import Fails
from tests.support.sign_in import sign_in
from tests.support.waiting import until

pytestmark = pytest.mark.only("faults")

UNDOABLE = ["RestoreDatabase", "DisableRealm", "BackUp", "SwitchDatabase", "ImportRealm"]


@pytest.fixture
def changed(lab, world):
    """A tenant, a backup of it, and a user that it has gained since."""
    tenant = lab.api.provision()
    write_note(lab.api, tenant, "old")
    backup = back_up(lab.api, tenant)
    write_note(lab.api, tenant, "young")
    return tenant, backup, add_clerk(world, tenant["subdomain"])


def assert_whole(lab, world, tenant, notes):
    write_note(lab.api, tenant, "zero")
    assert notes_in(world, tenant) == [*notes, "zero"]
    world.sql("DELETE FROM notes WHERE text = 'zero'", database=tenant["database"])
    assert (lab.api.tenant(tenant)["stage"], lab.api.drift(tenant), leftovers_in(world)) == ("active", [], [])


def test_a_restore_that_is_undone_leaves_the_tenant_as_it_was(lab, world, changed, exhaustive):
    tenant, backup, clerk = changed
    for step in UNDOABLE if exhaustive else UNDOABLE[-1:]:
        fault = lab.inject(f"restore-tenant/{step}", Fails())
        run = lab.api.reaches(lab.api.start(tenant, "restore", backup=backup["id"], parts=BOTH), "failed")
        assert "Compensate" in lab.api.act(run, "abandon", 409)["detail"]
        lab.client("operator").act(run, "compensate", 403)
        lab.api.reaches(lab.api.act(run, "compensate"), "compensated")
        fault.mend()

        assert_whole(lab, world, tenant, ["old", "young"])
        assert sign_in(world, tenant, clerk, hint="")["email"] == clerk


def test_a_crash_at_each_step_of_a_restore_ends_with_the_restored_tenant(lab, world, changed, store):
    tenant, backup, clerk = changed
    lab.stop_workers()
    run = lab.api.start(tenant, "restore", backup=backup["id"], parts=BOTH)
    skipped = ("ConnectToOwners", "SendPasswordLinks", "DisableDatabaseLogin")  # The last runs beside DisableRealm.
    lab.crash_at_each("restore-tenant", *(s["name"] for s in lab.api.run(run)["steps"] if s["name"] not in skipped))

    lab.api.reaches(run, "completed")
    assert_whole(lab, world, tenant, ["old"])
    assert world.user(tenant["subdomain"], clerk) is None
    until(lambda: len(list((store / tenant["tenant_id"]).iterdir())) == len(backups_of(lab.api, tenant)) == 2)


def test_a_full_store_fails_the_backup_and_leaves_none_that_counts(lab, world, changed, store):
    tenant, backup, _ = changed
    lab.stop_workers()
    worker = lab.spawn_worker()
    resource.prlimit(worker.pid, resource.RLIMIT_FSIZE, (4000, 4000))  # Writes past that fail as on a full disk.
    run = lab.api.start(tenant, "backups")
    until(lambda: "backup store cannot be used" in str(lab.api.run(run)["error"]))
    lab.api.reaches(lab.api.act(run, "compensate"), "compensated")

    assert backups_of(lab.api, tenant) == [backup]
    until(lambda: [each.name for each in (store / tenant["tenant_id"]).iterdir()] == [backup["id"]])
    assert_whole(lab, world, tenant, ["old", "young"])


def test_a_restore_whose_store_goes_away_after_the_lock_can_be_undone_without_it(lab, world, changed, store):
    tenant, backup, _ = changed
    lab.inject("restore-tenant/DisableDatabaseLogin", Fails(times=1))
    run = lab.api.reaches(lab.api.start(tenant, "restore", backup=backup["id"]), "failed")
    store.rename(store.with_name("unmounted"))
    lab.api.act(run, "retry")
    until(lambda: lab.sql("SELECT FROM runs WHERE blocked_on = 'backups'"))

    lab.api.reaches(lab.api.act(run, "compensate"), "compensated")
    assert_whole(lab, world, tenant, ["old", "young"])
    assert [each["is_damaged"] for each in backups_of(lab.api, tenant)] == [False]
