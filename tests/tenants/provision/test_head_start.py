from app.keycloak.realms import Realm
from app.keycloak.realms.prepopulated import PrepopulatedRealm
from tests.support.faults import Fails


def test_a_tenant_takes_at_most_90_requests_and_is_as_if_built_thing_by_thing(lab, world, monkeypatch):
    quick = lab.api.provision()
    monkeypatch.setattr(PrepopulatedRealm, "create", Realm.create)
    slow = lab.api.provision()

    calls = [call for step in lab.api.run(quick)["steps"] for each in step["attempts"] for call in each["calls"]]
    assert 0 < sum(call["system"] == "keycloak" and "/admin/" in call["request"] for call in calls) <= 90
    assert world.shape_of(quick) == world.shape_of(slow)


def test_a_setting_that_keycloak_refuses_fails_its_own_step(make_lab, blueprint_with):
    lab = make_lab(blueprint=blueprint_with(("length(10)", "noSuchPolicy(1)")))
    lab.retry_quickly()

    run = lab.start_worker().api.reaches(lab.api.order(), "failed")

    assert [step["name"] for step in run["steps"] if step["status"] == "failed"] == ["ConfigureLoginSettings"]


def test_what_the_blueprint_drops_before_its_step_is_not_left_behind(lab, restart, world):
    lab.inject("UpdateTheme", Fails())
    tenant = lab.api.order()
    lab.api.reaches(tenant, "failed")
    lab = restart(lab, (', "sales"]', "]"), ('sales = ["sales"]', ""))
    lab.api.reaches(lab.api.act(tenant, "retry"), "completed")

    lab.api.repair(tenant)

    assert world.group(tenant["subdomain"], "sales") is None
    assert "sales" not in [role["name"] for role in world.get(tenant["subdomain"], "roles")]
