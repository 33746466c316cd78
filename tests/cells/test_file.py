import re

import pytest

from app.cells import load_cells
from app.settings import ConfigError, Settings
from app.tenants.cell import cells_from

MAIN = {
    "secret_key": "k" * 32,
    "database_url": "postgresql://tenantry@db1/tenantry",
    "redis_url": "redis://queue",
    "smtp_url": "smtp://mail",
    "keycloak_url": "http://kc1",
    "keycloak_public_url": "https://id1.example",
    "keycloak_client_secret": "the first secret",
}


def test_without_the_file_there_is_one_cell_that_is_never_full():
    [main] = load_cells(Settings(**MAIN)).values()

    assert (main.name, main.capacity, main.erp_database_url) == ("main", None, MAIN["database_url"])


def test_cells_share_the_servers_that_they_name_alike_or_leave_out(cells_file, monkeypatch):
    monkeypatch.setenv("SECOND", "p%40ss-of-db2")
    path = cells_file(
        own={"keycloak_url": "http://kc2/", "erp_database_url": "postgresql://t:${SECOND}@db2/t", "capacity": 5},
        mixed={"keycloak_url": "http://kc2"},
        other={"erp_database_url": "postgresql://u@db2:5432/u"},
        main={"open": False},
    )

    cells = cells_from(load_cells(Settings(**MAIN, cells=path)))

    assert [(n, c.servers["keycloak"], c.servers["erp"], c.addresses.public) for n, c in cells.items()] == [
        ("main", "keycloak", "erp", "https://id1.example"),
        ("own", "keycloak:own", "erp:own", "http://kc2"),
        ("mixed", "keycloak:own", "erp", "http://kc2"),
        ("other", "keycloak", "erp:own", "https://id1.example"),
    ]
    assert [(c.settings.capacity, c.settings.open) for c in cells.values()][:2] == [(300, False), (5, True)]
    assert "p@ss-of-db2" in cells["own"].settings.secrets()


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('name = "b"', "must begin with the line [[cells]]"),
        ("[cells.b]\nopen = true", "must begin with the line [[cells]]"),
        ("[[cells]]\ncapacity = 1", "cell number 1: name: is missing"),
        ('[[cells]]\nname = "b"\n[[cells]]\nname = "b"', "cell b: Another cell has this name"),
        ('[[cells]]\nname = "EU 2"', "cell EU 2: name: Must be up to 40 lower-case letters"),
        ('[[cells]]\nname = "b"\ncapacity = -1', "cell b: capacity:"),
        ('[[cells]]\nname = "b"\nkeycloak = "http://kc"', "keycloak: is not a known key"),
        ('[[cells]]\nname = "b"\nkeycloak_url = "kc"', "must start with http://"),
        ('[[cells]]\nname = "b"\nkeycloak_client_secret = "${NOT_SET_HERE}"', "needs NOT_SET_HERE"),
        ('[[cells]]\nname = "b"\nkeycloak_public_url = "https://id2.example"', "shares the Keycloak of main"),
        ('[[cells]]\nname = "main"\nkeycloak_url = "http://kc2"', "comes from TENANTRY_KEYCLOAK_URL"),
        ("[[cells]", "is not valid TOML"),
    ],
)
def test_a_fault_in_the_file_is_named(tmp_path, text, said):
    (tmp_path / "cells.toml").write_text(text)

    with pytest.raises(ConfigError, match=re.escape(said)):
        load_cells(Settings(**MAIN, cells=tmp_path / "cells.toml"))
