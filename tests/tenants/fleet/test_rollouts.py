import re
from itertools import pairwise

import pytest
from playwright.sync_api import expect

from app.saga.operating import batch_runner
from tests.support.background import do
from tests.support.faults import Gate
from tests.support.products import Product
from tests.support.waiting import until

BLUEPRINT = """
[erp]
core = { sql = "sql" }
[realm]
roles = ["old"]
[realm.login]
failureFactor = 10
rememberMe = true
[[fields]]
name = "tier"
label = "Tier"
"""


class Fleet:
    """Four tenants in two cells. The cell `far` reaches the same database server through a proxy."""

    def __init__(self, deploy, product, cells, world):
        self.product, self.world = product, world
        self._deploy = lambda **settings: deploy(product, cells=cells, alert_email="on-call@example.com", **settings)
        self.deploy()
        kinds = (("main", "free"), ("far", "free"), ("main", "Gold"), ("far", "Gold"))
        self.tenants = [self.api.order(cell=cell, tier=tier) for cell, tier in kinds]
        self.names = [tenant["subdomain"] for tenant in self.tenants]
        for tenant in self.tenants:
            self.api.reaches(tenant, "completed")

    def deploy(self, table=None):
        if table:
            number = len(list((self.product.folder / "sql").iterdir())) + 1
            self.product.write(f"sql/V{number}__{table}.sql", f"CREATE TABLE {table} ();")
        self.lab = self._deploy()
        self.api = self.lab.api

    def preview(self):
        return self.api.preview()

    def start(self, expect=202, **choices):
        reply = self.api.post("/api/roll-outs", json={"preview": self.preview()["preview"]} | choices)
        assert reply.status_code == expect, reply.text
        return reply.json()

    def ended(self, started):
        found = self.api.get(f"/api/roll-outs/{started['id']}", params={"wait": 50}).json()
        assert found["ended"]
        self.lab.await_checks()
        return found

    def steer(self, started, verb):
        return self.api.post(f"/api/roll-outs/{started['id']}/{verb}").raise_for_status().json()

    def have(self, table):
        look = "SELECT FROM pg_tables WHERE tablename = $1"
        return [bool(self.world.sql(look, table, database=tenant["database"])) for tenant in self.tenants]

    def sql(self, number, statement):
        self.world.sql(statement, database=self.tenants[number]["database"])


@pytest.fixture
def far(proxy, lab_env):
    return proxy(lab_env["TENANTRY_DATABASE_URL"])


@pytest.fixture
def fleet(deploy, tmp_path, cells_file, far, world):
    product = Product(tmp_path / "product", BLUEPRINT).write("sql/V1__first.sql", "CREATE TABLE first ();")
    return Fleet(deploy, product, cells_file(far={"erp_database_url": far.url}), world)


def test_an_operator_previews_chooses_waves_pauses_and_resumes_across_a_restart(fleet, page, world):
    before = fleet.lab.tenantry.blueprint.version
    fleet.product.replace("blueprint.toml", '["old"]', '["new"]')
    fleet.deploy("second")
    fleet.preview()
    gate = fleet.lab.inject("repair-tenant/DatabaseMigration", Gate())
    page.context.add_cookies([fleet.lab.session_cookie("operator")])

    page.goto(f"{fleet.lab.url}/fleet")
    expect(page.locator("tbody tr").first.locator("code")).to_have_text([before, "1"])
    page.get_by_role("link", name="Roll out to 4").click()
    expect(page.locator("#changes li")).to_have_text(
        [re.compile("Role new.*4 tenants"), re.compile("V2__second.*4 tenants")]
    )
    expect(page.locator("#removals li")).to_contain_text("Role old is no longer in the blueprint.")
    page.get_by_label("Canaries").fill(fleet.names[1].upper())
    page.get_by_label("First waves").fill("gold")
    page.get_by_label("Tenants at a time").fill("1")
    page.get_by_label("Waves", exact=True).select_option("tier")
    expect(page.locator("#waves li")).to_have_text(["Canaries1 tenant", "Tier: Gold2 tenants", "Tier: free1 tenant"])
    page.get_by_role("button", name="Start the roll-out").click()
    until(gate.reached.is_set)
    page.get_by_role("button", name="Pause").click()
    expect(page.locator("#paused")).to_contain_text("nora")
    started = {"id": page.url.rpartition("/")[2].partition("#")[0]}
    assert "has not ended" in fleet.start(409)["detail"]

    fleet.deploy()
    until(lambda: fleet.lab.sql("SELECT FROM batch_items WHERE state = 'done'"))
    do(batch_runner.advance_all(fleet.lab.engine, fleet.lab.tenantry.batch_handlers))
    assert fleet.api.get(f"/api/roll-outs/{started['id']}").json()["results"] == {"completed": 1, "queued": 3}
    assert fleet.have("second") == [False, True, False, False]
    fleet.steer(started, "resume")

    assert (fleet.ended(started)["status"], fleet.have("second")) == ("completed", [True] * 4)
    runs = fleet.lab.sql("SELECT subject, created_at, finished_at FROM runs WHERE saga = 'repair-tenant' ORDER BY 2")
    assert (runs[0]["subject"], runs[-1]["subject"]) == (fleet.names[1], fleet.names[0])
    assert all(one["finished_at"] <= other["created_at"] for one, other in pairwise(runs))
    assert {"new", "old"} & {role["name"] for role in world.get(fleet.names[0], "roles")} == {"new"}
    assert fleet.preview()["tenants"] == 0
    current = fleet.lab.browser("viewer").get("/fleet?state=current").text
    assert (current.count(f"<code>{fleet.lab.tenantry.blueprint.version}"), current.count("<code>2</code>")) == (5, 4)


def test_a_failure_is_passed_over_or_stops_it_and_a_cell_that_is_down_holds_up_no_other(fleet, far):
    fleet.deploy("second")
    fleet.sql(2, "CREATE TABLE public.second ()")
    for choices, field in (
        ({"canaries": ["nobody"]}, "canaries"),
        ({"at_once": 0}, "at_once"),
        ({"waves": 1}, "waves"),
    ):
        assert fleet.start(422, **choices)["errors"].keys() == {field}

    stopped = fleet.ended(fleet.start(canaries=fleet.names[2:3], on_failure="continue"))
    assert (stopped["status"], stopped["results"]) == ("stopped", {"failed": 1, "cancelled": 3})
    assert len(fleet.lab.sql("SELECT FROM outbox WHERE payload->>'title' = '“Roll-out to 4 tenants” has stopped'")) == 1
    for line in (
        'roll_out{outcome="stopped"} 1',
        'roll_out_tenants{result="cancelled"} 3',
        'tenants{state="failed"} 1',
    ):
        assert line in fleet.api.get("/metrics").text
    fleet.api.reaches(fleet.api.act(fleet.api.tenant(fleet.tenants[2]), "compensate"), "compensated")
    fleet.preview()
    far.go_down()
    started = fleet.start(canaries=0, at_once=1, on_failure="continue")
    until(lambda: fleet.have("second") == [True, False, True, False])
    far.come_back()

    ended = fleet.ended(started)
    assert (ended["status"], ended["results"]) == ("incomplete", {"failed": 1, "completed": 3})
    assert fleet.have("second") == [True] * 4


def test_nothing_is_applied_that_was_not_previewed(fleet, world):
    fleet.deploy("second")
    seen = fleet.preview()["preview"]
    fleet.deploy("third")
    assert "changed since the preview" in fleet.start(409, preview=seen)["detail"]

    # Another blueprint arrives under a roll-out, one of whose runs has begun.
    gate = fleet.lab.inject("repair-tenant/DatabaseMigration", Gate(), first=True)
    started = fleet.start(canaries=0, at_once=1, on_failure="continue")
    until(gate.reached.is_set)
    fleet.product.replace("blueprint.toml", "failureFactor = 10", "failureFactor = 4")
    fleet.deploy("fourth")
    ended = fleet.ended(started)
    assert ("no longer the one that was previewed" in ended["stopped"], ended["results"]) == (
        True,
        {"failed": 1, "cancelled": 3},
    )
    assert fleet.have("second") == fleet.have("fourth") == [False] * 4

    # Someone changes another value of the same thing after its check.
    fleet.preview()
    tenant = next(each for each in fleet.tenants if fleet.api.tenant(each)["status"] == "completed")  # one has failed
    world.send("PUT", tenant["subdomain"], body={"rememberMe": False})
    fleet.ended(fleet.start(canaries=[tenant["subdomain"]]))
    assert "not in the preview: Login settings: rememberMe" in fleet.api.run(fleet.api.tenant(tenant))["error"]
    assert world.get(tenant["subdomain"])["rememberMe"] is False


def test_a_suspended_tenant_is_no_canary_unless_it_is_named(deploy, tmp_path):
    product = Product(tmp_path, '[realm]\nroles = ["old"]')
    lab = deploy(product)
    older, newer = lab.api.provision(), lab.api.does("suspend", lab.api.provision())
    lab = deploy(product.replace("blueprint.toml", '"old"', '"old", "new"'))
    preview = lab.api.get("/api/roll-outs/preview", params={"wait": 50}).json()["preview"]

    lab.api.post("/api/roll-outs", json={"preview": preview, "canaries": 1}).raise_for_status()

    waves = {row["label"]: row["wave"] for row in lab.sql("SELECT label, wave FROM batch_items")}
    assert waves == {older["subdomain"]: "Canaries", newer["subdomain"]: "The others"}


def test_in_a_rolling_restart_only_the_new_worker_checks_and_rolls_out(make_lab, tmp_path, world):
    product = Product(tmp_path, '[realm]\nroles = ["old"]')
    old = make_lab(blueprint=product.path).start_worker()
    tenant = old.api.provision()
    new = make_lab(blueprint=product.replace("blueprint.toml", '"old"', '"old", "new"').path).start_worker()
    assert new.api.get("/api/roll-outs/preview?wait=50").json()["tenants"] == 1

    assert old.api.drift(tenant) == []  # the old console stores its own result

    preview = new.api.get("/api/roll-outs/preview?wait=50").json()
    assert (preview["checking"], preview["tenants"]) == (0, 1)
    started = new.api.post("/api/roll-outs", json={"preview": preview["preview"]}).raise_for_status().json()
    assert "Roll-outs wait until the older ones have stopped" in new.browser("viewer").get("/fleet").text
    [(seen,)] = (row.values() for row in new.sql("SELECT now()"))
    until(lambda: not new.sql("SELECT FROM workers WHERE seen_at < $1::timestamptz + interval '1 s'", seen))
    assert new.api.get(f"/api/roll-outs/{started['id']}").json()["results"] == {"queued": 1}
    old.stop_workers()
    assert new.api.get(f"/api/roll-outs/{started['id']}?wait=50").json()["status"] == "completed"
    assert world.get(tenant["subdomain"], "roles/new")
