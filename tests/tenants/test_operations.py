"""What every operation gets from its declaration, on the page and in the API alike."""

import re
import shutil
from dataclasses import replace
from pathlib import Path

from playwright.sync_api import expect

from app.tenants.operation import Field, Option
from app.tenants.operations.suspension.operation import SUSPEND
from app.web.api import operations as api_routes
from tests.support.adopting import Existing
from tests.support.faults import toy_saga, toy_step
from tests.support.products import Product, named
from tests.support.released import Released
from tests.support.sign_in import owner_signs_in
from tests.support.waiting import until

ROOT = Path(__file__).parents[2]


def test_a_confirmation_is_bound_to_its_preview_and_to_its_tenant(lab, world):
    tenant, admin = lab.api.provision(), lab.browser("admin")
    name = tenant["subdomain"]
    inputs = {"repair": {}, "suspend": {}, "offboard": {}, "change": {"company_name_en": "Beta"}}
    seen = {
        what: lab.api.start(tenant, f"{what}?dry_run=true", 200, **given)["preview"] for what, given in inputs.items()
    }
    world.change(name, "", failureFactor=99)

    lab.api.start(tenant, "repair", 409, preview=seen["repair"])
    lab.api.start(tenant, "change", 409, preview=seen["change"], company_name_en="Gamma")
    lab.api.start(tenant, "suspend", 409, preview=None)
    lab.api.reaches(
        lab.api.act(lab.api.start(tenant, "offboard", preview=seen["offboard"]), "signals/delete-now"), "completed"
    )
    successor = lab.api.provision(subdomain=name, owner_email=tenant["owner_email"])
    for what, given in inputs.items():
        assert (
            "has changed since the preview" in lab.api.start(tenant, what, 409, preview=seen[what], **given)["detail"]
        )
        admin.post(
            f"/tenants/{name}/{what}",
            data=given | {"csrf": admin.csrf, "preview-id": seen[what], "confirm": name, "reason": "x"},
        )

    assert lab.api.tenant(tenant)["run_id"] == successor["run_id"]
    assert world.get(name)["enabled"]
    history = lab.api.get("/api/runs", params={"tenant_id": tenant["tenant_id"]}).json()["items"]
    assert [run["saga"] for run in history] == ["offboard-tenant", "provision-erp", "provision-tenant"]


def test_pages_and_the_api_refuse_the_same_requests(lab):
    tenant = lab.api.provision()
    name, admin, operator = tenant["subdomain"], lab.browser("admin"), lab.browser("operator")

    for what, status, body in (("resume", 409, {}), ("invite", 409, {}), ("offboard", 422, {"confirm": "another"})):
        refusal = lab.api.start(tenant, what, status, **body)
        page = admin.post(f"/tenants/{name}/{what}", data=body | {"csrf": admin.csrf})
        assert page.status_code == status
        assert next(iter(refusal["errors"].values()), refusal["detail"]) in page.text
        assert lab.api.start(tenant, f"{what}?dry_run=true", status, **body) == refusal
    for misspelt in ("preview_id", "previewId", "confirm_subdomain", "reson"):
        assert "Did you mean" in lab.api.start(tenant, "suspend", 422, **{misspelt: "x"})["errors"][misspelt]
    lab.client("operator").start(tenant, "repair?dry_run=true", 403, recreate=True)
    assert operator.post(f"/tenants/{name}/repair", data={"csrf": operator.csrf, "recreate": 1}).status_code == 403
    assert lab.api.tenant(tenant)["run_id"] == tenant["run_id"]


def test_a_change_writes_only_its_own_values_and_overwrites_an_edit_only_after_a_preview(deploy, tmp_path, world, page):
    atlas = Product(tmp_path / "atlas")
    with atlas.realm() as realm:
        named(realm["clients"], "atlas-api")["rootUrl"] = "https://${INDUSTRY}.example"
    lab = deploy(atlas)
    tenant = lab.api.provision(industry="food")
    name = tenant["subdomain"]
    client = f"clients/{world.get(name, 'clients', clientId='atlas-api')[0]['id']}"
    world.change(name, client, enabled=False)

    def state():
        return world.get(name, client)["enabled"], world.get(name, client)["rootUrl"]

    lab.api.does("change", tenant, industry="retail")
    assert state() == (False, "https://retail.example")
    assert [(each["key"], each["risk"]) for each in lab.api.drift(tenant)] == [("enabled", "changes_access")]

    world.change(name, client, rootUrl="https://blocked.example")
    run = lab.api.reaches(lab.api.start(tenant, "change", industry="food"), "failed")
    lab.api.reaches(lab.api.act(run, "compensate"), "compensated")
    assert "This was not in a preview" in run["error"]
    assert state() == (False, "https://blocked.example")

    page.context.add_cookies([lab.session_cookie("admin")])
    page.goto(f"{lab.url}/tenants/{name}/change")
    lab.api.does("change", tenant, vehicles="7")  # by a colleague, while the form is open
    page.get_by_label("Industry").select_option("food")
    page.get_by_role("button", name="Preview").click()
    expect(page.locator("#planned")).to_contain_text("Mapper industry")
    expect(page.locator("#reverts")).to_contain_text("blocked.example")
    page.get_by_role("button", name="Make the change").click()
    until(lambda: lab.api.tenant(tenant)["industry"] == "food")
    assert (state(), lab.api.tenant(tenant)["vehicles"]) == ((False, "https://food.example"), "7")


def test_an_adopted_tenant_can_be_renamed_before_its_first_roll_out(deploy, tmp_path, world):
    lab = deploy(Product(tmp_path / "atlas"))
    existing = Existing(world).grant(lab)
    lab.api.reaches(lab.api.post("/api/tenants/adopt", json=existing.wish | {"industry": "food"}).json(), "completed")
    lacking = {(each["resource"], each["key"]) for each in lab.api.drift(existing.wish)}
    before = existing.as_it_is()["realm"]

    lab.api.does("change", existing.wish, company_name_en="Beta", industry="retail")

    assert ("realm/file-settings", "browserFlow") in lacking  # The file binds a flow that the realm has yet to get.
    assert existing.as_it_is()["realm"] == before | {"displayName": "Beta on Atlas"}
    assert lacking - {(each["resource"], each["key"]) for each in lab.api.drift(existing.wish)} == {
        ("realm/file-settings", "displayName")
    }
    lab.api.repair(existing.wish)
    assert lab.api.drift(existing.wish) == []


def test_a_resumption_previews_what_it_brings_and_cannot_end_a_later_suspension(deploy, tmp_path, world):
    atlas = Product(tmp_path / "atlas")
    lab = deploy(atlas)
    tenant = lab.api.does("suspend", lab.api.provision(industry="food"), reason="Unpaid")
    name, before = tenant["subdomain"], lab.api.start(tenant, "resume?dry_run=true", 200)
    with atlas.realm() as realm:
        realm["roles"]["realm"].append({"name": "auditor"})
    lab = deploy(atlas.write("migrations/V2__notes.sql", "CREATE TABLE notes ()"))
    world.change(name, "", displayName="Edited")
    api, operator = lab.api, lab.browser("operator")

    preview = api.start(tenant, "resume?dry_run=true", 200)
    assert (before["plan"], "Unpaid" in " ".join(preview["changes"])) == ([], True)
    assert [each["resource"] for each in preview["plan"]] == ["realm/role:auditor", "database/schema:core"]
    assert [each["key"] for each in preview["reverts"]] == ["displayName"]
    api.start(tenant, "resume", 409, preview=before["preview"])
    api.does("resume", tenant, preview=preview["preview"])
    assert world.sql("SELECT FROM notes", database=tenant["database"]) == []

    run_id = api.does("suspend", tenant, reason="Unpaid")["run_id"]
    stale = api.start(tenant, "resume?dry_run=true", 200)["preview"]
    shown = operator.get("/bulk/tenants/resume", params={"run": run_id}).text
    api.does("resume", tenant)
    api.does("suspend", tenant, reason="Unpaid")
    api.start(tenant, "resume", 409, preview=stale)
    form = dict(re.findall(r'type="hidden" name="([^"]+)" value="([^"]*)"', shown))
    batch = operator.post("/bulk/tenants/resume", data=form).headers["location"]
    until(lambda: "has changed since the preview" in operator.get(batch).text)
    assert not world.get(name)["enabled"]


def test_declared_input_is_checked_reaches_the_run_and_is_bound_to_its_preview(make_lab, monkeypatch):
    fields = [Field("client", "Client", required=True), Field("size", "Size", choices={"s": "Small"})]
    saga = toy_saga(toy_step("A"), name="note-tenant")
    note = replace(
        SUSPEND, name="note", saga=saga, in_bulk=False, fields=lambda *_: fields, options=[Option("loud", "Loud")]
    )
    monkeypatch.setattr(api_routes, "routes", [*api_routes.routes, api_routes.handler_for(note)])
    lab = make_lab()
    lab.engine.register([saga])
    tenant = lab.start_worker().api.provision()

    assert set(lab.api.start(tenant, "note", 422, size="xl")["errors"]) == {"client", "size"}
    preview = lab.api.start(tenant, "note?dry_run=true", 200, client="one")["preview"]
    lab.api.start(tenant, "note", 409, client="two", preview=preview)
    lab.api.start(tenant, "note", 409, client="one", loud=True, preview=preview)
    lab.api.does("note", tenant, client="one", preview=preview)

    given = "SELECT state ->> 'client' AS client, state ->> 'loud' AS loud FROM runs WHERE saga = 'note-tenant'"
    assert lab.sql(given) == [{"client": "one", "loud": "false"}]


def test_the_contributors_example_takes_one_folder_and_one_line(make_lab, world, tmp_path, request):
    for folder in ("app", "jobs", "templates", "static", "migrations"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    guide, operations = (ROOT / "docs/contributing.md").read_text(), tmp_path / "app/tenants/operations"
    example = guide.partition("## Adding an operation")[2]
    source, line = re.search(r"```python\n(.*?)```.*?add the line `(.*?)`", example, re.DOTALL).groups()
    (operations / "sign_out").mkdir()
    (operations / "sign_out/__init__.py").touch()
    (operations / "sign_out/operation.py").write_text(source)
    registry = (operations / "registry.py").read_text()
    (operations / "registry.py").write_text(registry.replace("FOLDERS = [\n", f"FOLDERS = [\n{line}"))
    lab = make_lab()
    extended = Released(tmp_path, lab.env)
    request.addfinalizer(extended.kill)
    extended.spawn("-m", "app", "worker")
    [api], operator = extended.serve("tnt_admin"), lab.browser("operator")
    operator.base_url = api.base_url
    tenant = api.provision()
    name = tenant["subdomain"]
    owner = owner_signs_in(world, tenant)["sub"]

    assert f'href="/tenants/{name}/sign-out"' in operator.get(f"/tenants/{name}").text
    assert "/bulk/tenants/sign-out" in operator.get("/tenants").text
    assert "Is required." in operator.post(f"/tenants/{name}/sign-out", data={"csrf": operator.csrf}).text
    assert api.start(tenant, "sign-out?dry_run=true", 200)["changes"]
    assert world.get(name, f"users/{owner}/sessions")
    api.does("sign-out", tenant, reason="A laptop was stolen")
    assert world.get(name, f"users/{owner}/sessions") == []
    assert "A laptop was stolen" in operator.get(f"/tenants/{name}").text

    owner_signs_in(world, tenant)
    form = {"csrf": operator.csrf, "run": api.tenant(tenant)["run_id"], "reason": "And another"}
    assert operator.post("/bulk/tenants/sign-out", data=form).status_code == 303
    until(lambda: world.get(name, f"users/{owner}/sessions") == [])
    assert len(lab.sql("SELECT FROM audit WHERE action = 'sign-out-tenant'")) == 2
