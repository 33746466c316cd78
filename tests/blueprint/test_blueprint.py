import pytest

from app.blueprint.loading import DEFAULT, load_blueprint
from app.settings import ConfigError
from tests.support.stack import tenantry


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_printed_blueprint_loads_as_windows_saves_it(tmp_path, encoding):
    path = tmp_path / "mine.toml"
    path.write_text(tenantry("blueprint").stdout, encoding=encoding, newline="\r\n")

    assert load_blueprint(path) == load_blueprint(DEFAULT)


@pytest.mark.parametrize(
    ("old", "new", "says"),
    [
        ("vat_percent = 15", "vat_percent = 150", "billing.vat_percent"),
        ("vat_percent", "vat", "billing.vat: is not a known key"),
        ('currency = "SAR"', 'currency = "riyal"', "billing.currency"),
        ('price = "1200.00"', 'price = "-1"', "packages.basic.price"),
        ('sales = ["sales"]', 'sales = ["seller"]', "realm.groups: sales holds seller"),
        ('admin = ["tenant-admin"]', "", "realm.groups: needs a group admin"),
        ("[realm.login]", '[realm.renamed]\nroles = {a = "b"}\n[realm.login]', "renamed.roles leads to b"),
        ("{app_url}/callback", "{app_url}/*", "clients.web.redirect_uris.0"),
        ("{app_url}/callback", "{app}/callback", "unknown placeholder {app}"),
        ("builtin:erp_core", "nowhere", "erp.core: there is no folder"),
        ("builtin:erp_core", "builtin:erp_seed", "holds no Alembic revision"),
        ("[mail]", "[mail", "line 23"),
    ],
)
def test_an_error_names_the_key(blueprint_with, old, new, says):
    with pytest.raises(ConfigError) as error:
        load_blueprint(blueprint_with((old, new)))

    assert says in str(error.value)


def test_a_tenant_follows_the_companys_own_blueprint(make_lab, blueprint_with, world, tmp_path):
    (tmp_path / "seed").mkdir()
    (tmp_path / "seed" / "units.toml").write_text(
        'table = "units"\nkey = "code"\nrows = [{code = "DZ", name_en = "Dozen"}]'
    )
    path = blueprint_with(
        ("builtin:erp_seed", "seed"),
        ("failureFactor = 10", "failureFactor = 3"),
        ('sales = ["sales"]', 'field = ["sales", "accountant"]'),
        ('currency = "SAR"', 'currency = "KWD"'),
        ('setup_fee = "500.00"', "setup_fee = 0.105"),
    )

    tenant = make_lab(blueprint=path).start_worker().api.provision()

    [field] = world.get(tenant["subdomain"], "groups", search="field", briefRepresentation=False)
    assert sorted(field["realmRoles"]) == ["accountant", "sales"]
    assert world.get(tenant["subdomain"])["failureFactor"] == 3
    assert world.sql("SELECT code FROM units", database=tenant["database"]) == [{"code": "DZ"}]
    assert (tenant["amount"], tenant["currency"]) == ("0.121", "KWD")
