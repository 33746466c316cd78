"""What every operation gets from its declaration, on the page and in the API alike."""

import re
import shutil
from pathlib import Path

from playwright.sync_api import expect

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
            data=given | {"csrf": admin.csrf, "preview": seen[what], "confirm": name, "reason": "x"},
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
    lab.client("operator").start(tenant, "repair?dry_run=true", 403, recreate=True)
    assert operator.post(f"/tenants/{name}/repair", data={"csrf": operator.csrf, "recreate": 1}).status_code == 403
    assert lab.api.tenant(tenant)["run_id"] == tenant["run_id"]


def test_a_change_reverts_what_was_done_by_hand_only_after_a_preview(deploy, tmp_path, world, page):
    atlas = Product(tmp_path / "atlas")
    with atlas.realm() as realm:
        named(realm["clients"], "atlas-api")["description"] = "For ${INDUSTRY}"
    lab = deploy(atlas)
    tenant = lab.api.provision(industry="food")
    name = tenant["subdomain"]
    client = f"clients/{world.get(name, 'clients', clientId='atlas-api')[0]['id']}"
    world.change(name, client, enabled=False)

    run = lab.api.reaches(lab.api.start(tenant, "change", industry="retail"), "failed")
    lab.api.reaches(lab.api.act(run, "compensate"), "compensated")

    assert "This was not in a preview" in run["error"]
    assert (world.get(name, client)["enabled"], world.get(name, client)["description"]) == (False, "For food")
    page.context.add_cookies([lab.session_cookie("admin")])
    page.goto(f"{lab.url}/tenants/{name}/change")
    page.get_by_label("Industry").select_option("retail")
    page.get_by_role("button", name="Preview").click()
    expect(page.locator("#planned")).to_contain_text("For retail")
    expect(page.locator("#reverts")).to_contain_text("Changes access")
    page.get_by_role("button", name="Make the change").click()
    until(lambda: lab.api.tenant(tenant)["industry"] == "retail")
    assert (world.get(name, client)["enabled"], world.get(name, client)["description"]) == (True, "For retail")


def test_the_contributors_example_takes_one_folder_and_one_line(make_lab, world, tmp_path, request):
    for folder in ("app", "jobs", "templates", "static", "migrations"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    guide, operations = (ROOT / "docs/contributing.md").read_text(), tmp_path / "app/tenants/operations"
    source, line = re.findall(r"```python\n(.*?)```", guide.partition("## Adding an operation")[2], re.DOTALL)[:2]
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
