"""What the order form and an import say before a tenant is created."""

import pytest
from playwright.sync_api import expect

from app.blueprint.loading import load_blueprint
from app.saga.errors import Invalid
from app.tenants.order import parse_order
from tests.support.client import an_order, unique
from tests.support.products import Product

LONG = "é" * 200


@pytest.fixture
def product(tmp_path):
    """Its client's redirect address has the company's name, and the client's own name has it twice."""
    blueprint = '[realm]\ntemplate = "realm.json"\n[realm.variables]\nCOMPANY = "{company_name_en}"\n'
    client = {"clientId": "web", "name": "${COMPANY} ${COMPANY}"}
    client["redirectUris"] = ["https://app.example/${COMPANY}/*"]
    return Product(tmp_path / "product", blueprint).write("realm.json", {"realm": "model", "clients": [client]})


def fill(page, order):
    for name, value in order.items():
        page.locator(f"#{name}").fill(value)


def create(page, name="Create tenant"):
    with page.expect_navigation():
        page.get_by_role("button", name=name).click()


def test_after_back_the_total_is_that_of_the_next_invoice_and_a_repeated_customer_is_named(make_lab, page):
    lab, first, total = make_lab(), an_order(), page.locator("#price tr").last
    page.context.add_cookies([lab.session_cookie("onboarding")])
    page.goto(f"{lab.url}/tenants/new")
    fill(page, first)
    page.get_by_label("Package").select_option("enterprise")
    page.locator("#payment").select_option("online")
    expect(total).to_contain_text("11,615.00")
    create(page)

    page.go_back()
    second = first | {"subdomain": unique(), "company_name_en": "ACME  trading"}
    fill(page, second)
    page.locator("#payment").select_option("online")
    shown = total.inner_text()
    create(page)
    expect(page.locator("#similar")).to_contain_text(f"{first['subdomain']} has the same company name and owner")
    assert len(lab.sql("SELECT FROM tenants")) == 1
    create(page, "Create tenant anyway")

    assert f"{float(lab.api.tenant(second)['amount']):,.2f} SAR" in shown


def test_an_import_compares_only_its_columns_and_warns_of_a_repeated_customer(make_lab, page):
    lab = make_lab()
    same, other, new = lab.api.order(package="basic", payment="online", phone="0501234567"), lab.api.order(), an_order()
    rows = [
        same | {"language": "en"},
        other | {"owner_name": "Omar"},
        same | {"subdomain": unique()},
        new,
        new | {"subdomain": unique()},
    ]
    columns = [*new, "language"]
    text = "\n".join([",".join(columns), *(",".join(row.get(name) or "" for name in columns) for row in rows)])
    page.context.add_cookies([lab.session_cookie("onboarding")])
    page.goto(f"{lab.url}/tenants/import")
    page.get_by_label("file").set_input_files({"name": "a.csv", "mimeType": "text/csv", "buffer": text.encode()})
    page.get_by_role("button", name="Preview").click()

    expect(page.locator("tbody .badge")).to_have_text(["Exists already", "Has errors", "New", "New", "New"])
    shown = page.locator("tbody tr")
    expect(shown.nth(1)).to_contain_text("Owner’s name: The existing tenant has “Nora Haddad”.")
    expect(shown.nth(2)).to_contain_text(f"The tenant {same['subdomain']} has the same company name and owner.")
    expect(shown.nth(4)).to_contain_text("Line 5 has the same company name and owner.")
    expect(page.locator("#doubtful")).to_contain_text("lines 4, 6")
    again = lab.api.post("/api/tenants", json={name: same[name] for name in new})
    assert "These fields differ: Phone, Package, Payment." in again.json()["detail"]


@pytest.mark.parametrize(("name", "says"), [("é" * 39, "an address"), ("x" * 128, "a name")])
def test_a_value_that_would_not_fit_into_the_realm_is_refused(product, name, says):
    blueprint = load_blueprint(product.path)
    assert parse_order(an_order(company_name_en=name[1:]), blueprint)

    with pytest.raises(Invalid) as refusal:
        parse_order(an_order(company_name_en=name), blueprint)

    assert list(refusal.value.errors) == ["company_name_en"] and says in refusal.value.errors["company_name_en"]


def test_the_longest_address_reaches_keycloak_and_a_longer_one_is_refused_at_once(deploy, product, world, page):
    lab = deploy(product)
    page.context.add_cookies([lab.session_cookie("onboarding")])
    page.goto(f"{lab.url}/tenants/new")
    fill(page, an_order(company_name_en=LONG))
    create(page)
    expect(page.locator("#company_name_en-note")).to_contain_text("Is too long")
    assert lab.sql("SELECT FROM tenants") == []

    tenant = lab.api.provision(company_name_en="é" * 38 + "abcde")

    [client] = world.get(tenant["subdomain"], "clients", clientId="web")
    assert len(client["redirectUris"][0]) == 255
    assert list(lab.api.start(tenant, "change", 422, company_name_en=LONG)["errors"]) == ["company_name_en"]
