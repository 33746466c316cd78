from playwright.sync_api import expect

from tests.support.client import an_address
from tests.support.faults import Gate


def test_a_tenants_page_is_its_home_and_has_a_timeline_only_while_a_run_is_unfinished(lab, world, either):
    tenant = lab.api.provision(package="basic")
    name = tenant["subdomain"]
    world.add_user(name, clerk := an_address())
    lab.api.ask_for(tenant, clerk)
    world.change(name, "", failureFactor=99)
    lab.api.drift(tenant)

    either.goto(f"{lab.url}/tenants/{name}")

    expect(either.locator("#heading .badge")).to_have_text("Active")
    expect(either.locator("#timeline")).to_have_count(0)
    for part, text in (
        ("attention", "should be 10, and is 99"),
        ("attention", "awaits approval"),
        ("order", tenant["owner_email"]),
        ("order", "Basic"),
        ("addresses", tenant["database"]),
        ("last-check", "Behind"),
        ("invoices", tenant["invoice"]),
        ("grants", clerk),
    ):
        expect(either.locator(f"#{part}")).to_contain_text(text)
    [client] = world.get(name, "clients", clientId=f"{name}-mobile-client")
    link = either.locator("#holds").get_by_role("link", name=client["clientId"]).get_attribute("href")
    assert link.endswith(f"/admin/master/console/#/{name}/clients/{client['id']}/settings")

    gate = lab.inject("repair-tenant/ConfigureLoginSettings", Gate())
    repair = lab.api.start(tenant, "repair")
    either.catch_up()
    expect(either.locator("#timeline")).to_be_visible()
    lab.api.act(repair, "pause", reason="Not during the audit")
    gate.opened.set()
    lab.api.reaches(lab.api.act(lab.api.reaches(repair, "paused"), "resume"), "completed")
    either.catch_up()
    expect(either.locator("#timeline")).to_have_count(0)
    expect(either.locator("#history li")).to_contain_text(
        ["Resume run", "Not during the audit", "Repair a tenant", "Provision a tenant"]
    )
