"""An undo deletes an account only if its own run created it."""

from tests.support.client import an_address
from tests.support.faults import Fails
from tests.support.sign_in import PASSWORD, owner_signs_in
from tests.support.world import OWNERS


def test_an_undo_keeps_the_accounts_that_its_run_did_not_create(lab, world):
    tenant = lab.api.provision()
    name, owner = tenant["subdomain"], tenant["owner_email"]
    before_rights = lab.inject("change-tenant/GiveSharedAccount", Fails())
    after_rights = lab.inject("change-tenant/GiveOwnersRights", Fails())

    def change_to(email):
        """The run has noted that nobody has this address, and has then stopped."""
        before_rights.times = 1
        return lab.api.reaches(lab.api.start(tenant, "change", owner_name="Next", owner_email=email), "failed")

    def retry(run):
        return lab.api.reaches(lab.api.act(run, "retry"), "failed")["error"]

    def compensate(run):
        lab.api.reaches(lab.api.act(run, "compensate"), "compensated")

    # The run fails on an account that the tenant has made meanwhile, whose holder then verifies it.
    run = change_to(email := an_address())
    clerk = world.add_user(name, email, "/sales", credentials=[{"type": "password", "value": PASSWORD}])
    assert "nobody has verified it" in retry(run)
    world.change(name, f"users/{clerk}", emailVerified=True)
    plan = lab.api.get(f"/api/runs/{run['id']}/compensation-plan").text
    compensate(run)
    assert (world.groups_of(name, {"id": clerk}), world.user(OWNERS, email)) == (["/sales"], None)
    assert f"{email} in realm {name}" not in plan

    # The run uses such an account, and fails afterwards.
    run = change_to(email := an_address())
    clerk = world.add_user(name, email, "/sales", emailVerified=True)
    retry(run)
    assert "tenant-admin" in world.roles_of(name, clerk)
    compensate(run)
    assert (world.roles_of(name, clerk), world.get(name, f"users/{clerk}/federated-identity")) == ({"sales"}, [])

    # A run that an earlier release began has no record in the inventory, and has noted that there was no account.
    run = change_to(email := an_address())
    after_rights.mend()
    withdrawing = lab.inject("change-tenant/WithdrawFormerOwner", Fails(), first=True, no_return=False)
    retry(run)
    lab.sql("DELETE FROM inventory WHERE key = 'realm/next-owner'")
    lab.sql("UPDATE runs SET state = jsonb_set(state, '{had,local}', 'null') WHERE id = $1", run["id"])
    assert world.user(name, email)
    compensate(run)
    assert (world.user(name, email), world.user(OWNERS, email)) == (None, None)

    # An order of a former owner is undone. They still sign in to their first tenant with the shared account.
    withdrawing.mend()
    former = owner_signs_in(world, tenant)["sub"]
    lab.api.does("change", tenant, owner_name="Next", owner_email=an_address())
    lab.inject("provision-tenant/CreateFirstBrokerLoginFlow", Fails())
    compensate(lab.api.reaches(lab.api.order(owner_email=owner), "failed"))
    assert world.user(OWNERS, owner) and owner_signs_in(world, tenant)["sub"] == former


def test_an_undo_keeps_the_account_of_an_owner_who_has_moved_to_the_new_address_meanwhile(lab, world):
    tenant, moved = lab.api.provision(), an_address()
    lab.inject("change-tenant/GiveSharedAccount", Fails(), first=True)
    run = lab.api.reaches(lab.api.start(tenant, "change", owner_name="Nora", owner_email=moved), "failed")
    world.change_address(OWNERS, tenant["owner_email"], moved, verified=True)

    lab.api.reaches(lab.api.act(run, "compensate"), "compensated")

    assert world.user(OWNERS, moved) and lab.api.drift(tenant) == []
