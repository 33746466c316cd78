"""A product that is not the ERP is never told of one."""

import re

import pytest
from playwright.sync_api import expect

from app.access.roles import Role
from app.settings import ConfigError, load_settings
from tests.support.client import an_address
from tests.support.products import Product
from tests.support.stack import tenantry
from tests.support.waiting import until
from tests.support.world import text_of

SAYS_ERP = re.compile(r"ERP|Erp|(?<![a-z])erp(?![a-z])")


def test_pages_mails_and_commands_say_database_and_a_tenant_keeps_its_prefix(deploy, world, tmp_path, page):
    product, oncall = Product(tmp_path, '[database]\nprefix = "shop_"\ncore = { sql = "sql" }'), an_address()
    lab = deploy(product.write("sql/V1__a.sql", "SELECT 1 / 0"), alert_email=oncall)
    tenant = lab.api.order()
    run, name = lab.api.reaches(tenant, "failed"), tenant["subdomain"]
    [alert] = until(lambda: world.mail_to(oncall))
    child = lab.api.tenant(tenant)["erp_run_id"]
    said = {"alert": alert["subject"] + text_of(alert), "help": tenantry("--help").stdout}
    said |= {"doctor": tenantry("doctor", env=lab.env).stdout, "check": tenantry("check", product.path).stdout}

    lab = deploy(product.write("sql/V1__a.sql", "CREATE TABLE a ()").replace("blueprint.toml", "shop_", "store_"))
    page.context.add_cookies([lab.session_cookie(Role.ADMIN)])
    paths = ["/", "/failures", "/sagas", "/sagas/provision-tenant", "/sagas/provision-erp", "/runs", f"/runs/{child}"]
    paths += [f"/runs/{run['id']}/{end}" for end in ("steps/WaitingForErpProvisioning", "actions/compensate", "")]
    for path in paths:
        page.goto(lab.url + path.rstrip("/"))
        said[path] = page.locator("body").inner_text()
    page.get_by_role("button", name="Retry the database setup").click()
    expect(page.locator("#heading .badge")).to_have_text("Completed")
    for path in (f"/tenants/{name}", f"/tenants/{name}/offboard", "/audit", "/fleet", "/messages", "/tenants/adopt"):
        page.goto(lab.url + path)
        said[path] = page.locator("body").inner_text()

    assert {
        where: text[max(found.start() - 40, 0) :][:90]
        for where, text in said.items()
        if (found := SAYS_ERP.search(text))
    } == {}
    database = "shop_" + name.replace("-", "_")
    assert world.sql("SELECT FROM a", database=database) == lab.api.drift(tenant) == []
    assert tenantry("database-url", name, env=lab.env).stdout.strip().endswith(f"/{database}")
    assert lab.api.provision()["database"].startswith("store_")
    lab.api.delete(tenant)
    assert not world.has_database(database)


def test_the_settings_for_the_tenants_database_server_have_both_names(monkeypatch):
    given = {"secret_key": "k" * 32, "database_url": "postgresql://own", "keycloak_client_secret": "secret"}
    given |= {"redis_url": "redis://r", "smtp_url": "smtp://s", "keycloak_url": "http://k"}
    monkeypatch.setenv("TENANTRY_TENANT_DATABASE_URL", "postgresql://tenants")

    assert load_settings(**given).erp_database_url == "postgresql://tenants"
    with pytest.raises(ConfigError, match="older name for TENANTRY_TENANT_DATABASE_URL"):
        load_settings(**given, erp_database_url="postgresql://other")
