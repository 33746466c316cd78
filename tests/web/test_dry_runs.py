import re

from tests.support.client import an_order
from tests.support.products import Product

SPELLINGS = [
    *({"params": query} for query in ("dry_run", "dry_run=yes", "dry_run=false&dry_run=true", "dyr_run=true")),
    *({"params": {name: "true"}} for name in ("dryRun", "dry-run", "DRY_RUN", "preview", "validate_only")),
    *({"json": {name: value}} for name, value in (("dry_run", True), ("dryRun", "All"), ("preview", True))),
    *({"headers": header} for header in ({"x-dry-run": "1"}, {"prefer": "respond-async, dry-run"})),
]


def test_no_route_acts_on_a_request_for_a_dry_run_however_it_is_spelled(deploy, tmp_path, world):
    lab = deploy(Product(tmp_path, ""))
    api, tenant = lab.api, lab.api.provision()
    here, admin = f"/api/tenants/{tenant['subdomain']}", lab.browser("admin")
    before = lab.sql("SELECT id FROM audit")

    for asked in SPELLINGS:
        for path in (f"{here}/offboard", f"{here}/suspend", f"{here}/repair"):
            assert "Nothing was done" in api.post(path, **asked).json()["detail"], (path, asked)
        order = asked | {"json": an_order() | asked.get("json", {})}
        assert api.post("/api/tenants", **order).status_code == 422, asked
    with_a_preview = set()
    for path, methods in api.get("/api/openapi.json").json()["paths"].items():
        filled = re.sub(r"\{\w*_id\}", tenant["run_id"], path.replace("{payment_id}", "1"))
        for method in methods.keys() - {"get"}:
            reply = api.request(method, re.sub(r"\{\w+\}", tenant["subdomain"], filled), params="dry_run=true")
            if "has no dry run" not in reply.text:
                with_a_preview.add(path.rpartition("/")[2])
    form = {"csrf": admin.csrf, "reason": "A trial"}
    assert admin.post(f"/tenants/{tenant['subdomain']}/suspend?dry_run=true", data=form).status_code == 422
    plan = api.post(f"{here}/offboard?dry_run=true")

    assert with_a_preview == {
        "import",
        "migrate",
        "adopt",
        "change",
        "offboard",
        "invite",
        "repair",
        "suspend",
        "resume",
        "send-owner-link",
        "correct-owner-address",
        *("keep", "overrides", "drop-overrides", "sso", "domains"),
        *("backups", "restore", "copy", "move", "rotate"),
        *("tenants", "extend-trial", "convert-trial", "keep-suspended"),
    }
    assert (plan.status_code, plan.json()) == (200, api.get(f"{here}/offboarding-plan").json())
    assert (lab.sql("SELECT id FROM audit"), len(lab.sql("SELECT FROM runs"))) == (before, 1)
    assert world.get(tenant["subdomain"])["enabled"]
    assert api.post(f"{here}/suspend?dry_run=false", json={"dry_run": False}).status_code == 202
