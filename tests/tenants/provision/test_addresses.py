"""An address is no proof of a person until it is verified."""

import re

import pytest
from playwright.sync_api import expect

from tests.support.client import an_address
from tests.support.sign_in import PASSWORD, edit_own_address, owner_signs_in, sign_in
from tests.support.stack import tenantry
from tests.support.waiting import until
from tests.support.world import OWNERS, text_of

UPDATE_EMAIL = "authentication/required-actions/UPDATE_EMAIL"


@pytest.fixture
def unmended(world, stack):
    """The shared realm with Keycloak's defaults, under which people edit their address as they like."""
    world.send("PUT", OWNERS, UPDATE_EMAIL, world.get(OWNERS, UPDATE_EMAIL) | {"enabled": False})
    yield
    assert tenantry("setup-keycloak", env=stack.env).returncode == 0


def test_a_new_address_counts_once_its_link_is_opened_and_the_old_one_is_free(lab, world, page):
    first, new = lab.api.provision(), an_address()
    old = first["owner_email"]
    owner_signs_in(world, first)
    assert edit_own_address(world, OWNERS, old, new) == old

    page.goto(f"{world.keycloak_url}/realms/{OWNERS}/account/")
    page.locator("#username").fill(old)
    page.locator("#password").fill(PASSWORD)
    page.get_by_role("button", name="Sign In").click()
    page.get_by_role("button", name="Update email").click()
    page.locator("input#email:enabled").fill(new)
    page.get_by_role("button", name="Submit").click()
    [mail] = until(lambda: world.mail_to(new))
    assert world.user(OWNERS, new) is None
    page.goto(re.search(r"http\S+", text_of(mail))[0])
    expect(page.get_by_text("successfully updated")).to_be_visible()

    second, at_the_old = lab.api.provision(owner_email=new), lab.api.provision(owner_email=old)

    assert sign_in(world, second, new)["tenant_id"] == second["tenant_id"]
    assert "Access denied" in sign_in(world, at_the_old, new)
    assert [mail["subject"] for mail in world.mail_to(old)].count("Update Your Account") == 2
    assert "tenant-admin" in owner_signs_in(world, at_the_old)["realm_access"]["roles"]
    assert "Access denied" in sign_in(world, first, old)


def test_an_order_never_adopts_an_account_that_only_claims_its_address(lab, stack, world, unmended):
    theirs, buyer = lab.api.provision(), an_address()
    owner_signs_in(world, theirs)
    assert edit_own_address(world, OWNERS, theirs["owner_email"], buyer) == buyer
    examined = tenantry("doctor", env=stack.env)
    assert (examined.returncode, "Verification of a new address" in examined.stdout) == (1, True)

    bought = lab.api.order(owner_email=buyer)

    assert "nobody has verified it" in lab.api.reaches(bought, "failed")["error"]
    assert world.groups_of(OWNERS, world.user(OWNERS, buyer)) == [f"/{theirs['subdomain']}"]
    world.change_address(OWNERS, buyer, theirs["owner_email"], verified=False)
    lab.api.reaches(lab.api.act(bought, "retry"), "completed")
    assert "Access denied" in sign_in(world, bought, theirs["owner_email"])
    assert "Update Your Account" in [mail["subject"] for mail in world.mail_to(buyer)]
