from dataclasses import replace

from app.keycloak.clients import Client
from app.keycloak.realms import Realm
from app.keycloak.realms.prepopulated import PrepopulatedRealm
from app.keycloak.users import User
from app.saga.running.attempt import Attempt
from tests.support.faults import Fails, Gate, changed
from tests.support.waiting import until


async def bare(user):
    return user.representation()


def test_a_tenant_takes_at_most_45_requests_and_is_as_if_built_thing_by_thing(lab, world, monkeypatch):
    lab.api.provision()  # A worker asks once which themes are installed.
    quick = lab.api.provision()
    monkeypatch.setattr(PrepopulatedRealm, "create", Realm.create)
    monkeypatch.setattr(User, "_creation_body", bare)
    monkeypatch.setattr(Client, "_body", lambda self, body=Client._body: body(replace(self, initial={})))
    monkeypatch.setattr(Attempt, "follow", lambda *_: None)
    slow = lab.api.provision()

    calls = [call for step in lab.api.run(quick)["steps"] for each in step["attempts"] for call in each["calls"]]
    assert 0 < sum(call["system"] == "keycloak" and "/admin/" in call["request"] for call in calls) <= 45
    assert world.shape_of(quick) == world.shape_of(slow)


def test_what_an_added_step_writes_to_keycloak_is_seen_by_the_steps_after_it(make_lab, blueprint_with, world):
    added = '[[steps]]\nafter = "BindAuthFlow"\nstepName = "Customize"\nkind = "signal"\n'
    lab = make_lab(blueprint=blueprint_with(("# [[steps]]", added)))
    gate = Gate()
    saga = lab.engine.sagas["provision-tenant", lab.engine.newest["provision-tenant"]]
    held = {"wants": lambda t: [gate], "wait": None}  # so that the worker keeps the run
    lab.engine.register([changed(saga, lambda step: replace(step, **held) if step.name == "Customize" else step)])
    tenant = lab.start_worker().api.order()
    until(gate.reached.is_set)

    profile = world.get(tenant["subdomain"], "users/profile")
    profile["attributes"].append({"name": "department"})
    world.send("PUT", tenant["subdomain"], "users/profile", profile)
    gate.opened.set()

    lab.api.reaches(tenant, "completed")
    names = [each["name"] for each in world.get(tenant["subdomain"], "users/profile")["attributes"]]
    assert names[-2:] == ["department", "device_id"]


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
