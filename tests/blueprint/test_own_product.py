"""`init`, `check`, and the company's own mail."""

import pytest

from app.blueprint.loading import load_blueprint
from app.settings import ConfigError
from tests.support.products import ATLAS, Product
from tests.support.stack import tenantry
from tests.support.world import text_of


def test_init_writes_a_product_that_check_passes_and_that_makes_a_tenant(make_lab, world, tmp_path):
    assert tenantry("init", tmp_path / "mine").returncode == 0
    again, checked = tenantry("init", tmp_path / "mine"), tenantry("check", tmp_path / "mine" / "blueprint.toml")
    assert (again.returncode, checked.returncode) == (1, 0) and "Nothing was written" in again.stderr

    lab = make_lab(blueprint=tmp_path / "mine").start_worker()
    tenant = lab.api.provision(plan="team", owner_name="<i>Nora</i>")

    assert world.sql("SELECT FROM notes", database=tenant["database"]) == []
    assert "Hello &lt;i&gt;Nora&lt;/i&gt;," in world.mail_to(tenant["owner_email"])[1].get_body(("html",)).get_content()
    assert lab.api.drift(tenant) == []
    doctor = tenantry("doctor", env=lab.env).stdout
    assert (
        "ok    Keycloak can send mail" in doctor
        and "ok    Keycloak has every provider and theme that the realm file names" in doctor
    )


def test_check_says_what_it_leaves_out_and_lists_each_fault(tmp_path):
    assert "left out: the secrets of atlas-api" in tenantry("check", ATLAS / "blueprint.toml").stdout
    atlas = Product(tmp_path / "atlas").replace("blueprint.toml", 'APP_URL = "{app_url}"', "")

    checked = tenantry("check", atlas.write("migrations/V2__a.sql", "\nSELECT 'a").path)

    assert checked.returncode == 1
    assert "realm.json: ${APP_URL} has no value" in checked.stderr and "V2__a.sql, line 2" in checked.stderr


def test_mail_follows_the_orders_language(lab, world):
    tenant = lab.api.order(language="Arabic", company_name_ar="محامص نجد", payment="online")
    lab.api.reaches(lab.api.act(tenant, "signals/payment"), "completed")

    invoice, link, welcome = world.mail_to(tenant["owner_email"])
    assert invoice["subject"].startswith("الفاتورة") and tenant["checkout_id"] in text_of(invoice)
    assert welcome["subject"].endswith("محامص نجد") and "Update Your Account" not in link["subject"]
    assert all('dir="rtl"' in mail.get_body(("html",)).get_content() for mail in (invoice, welcome))


@pytest.mark.parametrize(
    ("name", "old", "new", "says"),
    [
        ("mail/welcome.en.txt", "{{ industry }}", "{{ sector }}", "welcome.en.txt: 'sector' is undefined"),
        ("mail/welcome.de.txt", "{{ app_url }}", "{{ app_url }", "welcome.de.txt, line 7"),
        ("mail/welcome.de.txt", "Subject:", "Betreff:", "first line must be “Subject: …”"),
        ("blueprint.toml", "{industry}", "{sector}", "realm.variables.INDUSTRY: has the unknown placeholder {sector}"),
        ("blueprint.toml", '"vehicles"', '"stage"', "fields.1.name: stage is a name of Tenantry’s own"),
        ("blueprint.toml", '["admin"]', '["root"]', "owner_roles has root, which the realm does not have"),
        ("blueprint.toml", "{ sql =", "{ sq =", "database.core.sq: is not a known key"),
        ("blueprint.toml", '"atlas_"', '"Atlas-"', "database.prefix: must be a lower-case letter"),
        ("blueprint.toml", "[database]", "[erp]\n[database]", "[erp] is an older name for [database]"),
        ("blueprint.toml", 'sql = "migrations"', 'command = ["x"], files = ["db"]', "matches db"),
    ],
)
def test_an_error_names_the_file_and_the_place(tmp_path, name, old, new, says):
    with pytest.raises(ConfigError) as error:
        load_blueprint(Product(tmp_path / "atlas").replace(name, old, new).path)

    assert says in str(error.value)
