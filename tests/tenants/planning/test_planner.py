"""The planner and the applier on real tenants."""

from dataclasses import replace

from app.keycloak.clients import Client, code_flow
from app.saga.definition import Phase, Step
from app.saga.resource import Converging, Resource
from app.tenants import records
from app.tenants.planning import desired
from app.tenants.provision.existing import ExistingTenant
from app.tenants.provision.saga import provision_tenant
from tests.support.background import do
from tests.support.client import an_address
from tests.support.products import Product

TABLES = ("inventory", "drift_checks", "tenants", "audit", "runs")


def add_in_version_2(lab, wants):
    *earlier, done = provision_tenant.phases
    phases = [*earlier, Phase("New", Step("AddReports", "Add reports", wants)), done]
    lab.engine.register([replace(provision_tenant, version=2, phases=phases)])


def test_a_dry_run_stores_nothing_and_lists_reverts_apart(lab, world, restart):
    tenant = lab.api.provision()
    name = tenant["subdomain"]
    lab = restart(lab, ('sales = ["sales"]', 'sales = ["sales"]\nfield = []'))
    lab.stop_workers()
    world.change(name, "", failureFactor=99)
    lab.sql("DELETE FROM inventory WHERE key = 'realm/role:sales'")  # which a check would enter again
    before = [lab.sql(f"SELECT t::text FROM {table} t ORDER BY 1") for table in TABLES]

    preview = lab.api.start(tenant, "repair?dry_run=true", 200)

    assert [lab.sql(f"SELECT t::text FROM {table} t ORDER BY 1") for table in TABLES] == before
    assert [[(e["resource"], e["action"], e["risk"]) for e in preview[part]] for part in ("plan", "reverts")] == [
        [("realm/group:field", "create", "safe")],
        [("realm/settings:login", "update", "safe")],
    ]
    lab.api.drift(tenant)
    of_fleet = lab.api.get("/api/roll-outs/preview").json()
    assert [[each["resource"] for each in of_fleet[part]] for part in ("changes", "reverts")] == [
        ["realm/group:field"],
        ["realm/settings:login"],
    ]


def test_every_built_in_resource_that_can_differ_has_a_key_of_its_own(lab, deploy, tmp_path):
    async def resources_of(lab, tenant):
        async with lab.tenantry.db.connect() as db:
            found = await records.by_subdomain(db, tenant["subdomain"])
        t = await ExistingTenant.load(lab.engine, found.spec)
        every = [each for step in desired.STEPS for each in step.resources(t)]
        return [each for each in every if type(each).compare is not Resource.compare]

    of_the_erp = do(resources_of(lab, lab.api.provision()))
    lab.stop_workers()
    atlas = deploy(Product(tmp_path / "atlas"))

    for resources in (of_the_erp, do(resources_of(atlas, atlas.api.provision(industry="food")))):
        keys = [each.stable_key for each in resources]
        assert [each.describe() for each in resources if each.stable_key == each.describe()] == []
        assert len(set(keys)) == len(keys) > 10


def test_the_run_that_built_a_tenant_no_longer_says_what_it_should_be(lab, world):
    tenant = lab.api.provision()
    lab.sql("UPDATE runs SET state = '{}'")
    world.send("DELETE", tenant["subdomain"], f"groups/{world.group(tenant['subdomain'], 'Acme Trading')['id']}")
    world.sql("DELETE FROM units", database=tenant["database"])

    lab.api.repair(tenant, restore_access=True)
    for operation in ("suspend", "resume"):
        lab.api.does(operation, tenant)
    lab.api.does("change", tenant, company_name_en="Beta", owner_name="Sami", owner_email=an_address())

    assert world.group(tenant["subdomain"], "Beta/Main branch")
    assert world.sql("SELECT FROM units", database=tenant["database"])
    assert lab.api.drift(tenant) == []
    lab.api.delete(tenant)
    assert not (world.has_realm(tenant["subdomain"]) or world.has_database(tenant["database"]))


class Note(Converging):
    """A plug-in's resource, which knows nothing of keys and risks."""

    def __init__(self, path):
        self.path = path

    def describe(self):
        return f"Note {self.path.name}"

    def wanted(self):
        return {}

    async def find(self):
        return {} if self.path.exists() else None

    async def create(self):
        self.path.touch()

    async def remove(self):
        self.path.unlink(missing_ok=True)


def test_a_step_of_a_later_version_reaches_existing_tenants_and_is_offboarded(lab, world, tmp_path):
    def reports(t):
        return [Client(t.realm, "reports", code_flow([t.app_url], public=True)), Note(tmp_path / t.company_name_en)]

    old, clashing = lab.api.provision(company_name_en="Old"), lab.api.provision(company_name_en="Clashing")
    theirs = world.add(clashing["subdomain"], "clients", {"clientId": "reports"})
    add_in_version_2(lab, reports)
    new = lab.api.provision(company_name_en="New")

    assert [(each["action"], each["risk"], each["kind"]) for each in lab.api.drift(old)] == [
        ("create", "safe", "behind")
    ] * 2
    assert lab.api.drift(clashing)[0]["kind"] == "clash"
    lab.roll_out()

    assert world.get(old["subdomain"], "clients", clientId="reports")
    assert not world.get(clashing["subdomain"], f"clients/{theirs}")["redirectUris"]
    for tenant in (old, new):
        assert (tmp_path / tenant["company_name_en"]).exists()
        lab.api.does("change", tenant, company_name_en="Renamed")
        assert lab.api.drift(tenant) == []  # the step keeps the name by which it knows its note
        removed = lab.api.start(tenant, "offboard?dry_run=true", 200)["remove"]
        assert f"Note {tenant['company_name_en']}" in [each["what"] for each in removed]
        lab.api.delete(tenant)
        assert not (tmp_path / tenant["company_name_en"]).exists()
