"""These cells share both servers, since only their capacities matter."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from tests.support.client import an_address, an_order, unique
from tests.support.products import Product
from tests.support.stack import tenantry
from tests.support.waiting import until


def test_orders_go_where_there_is_most_room_and_racing_ones_never_overfill(make_lab, cells_file):
    cells = cells_file(main={"capacity": 2}, big={"capacity": 4}, shut={"capacity": 50, "open": False})
    lab = make_lab(cells=cells)
    order = an_order()

    assert lab.api.order(**order)["cell"] == "big"
    assert lab.api.order(cell=" Main ")["cell"] == "main"
    with ThreadPoolExecutor(12) as pool:
        raced = list(pool.map(lambda _: lab.api.order()["cell"], range(12)))

    assert Counter(raced) == {"main": 1, "big": 3, None: 8}
    found = lab.api.get("/api/cells").json()
    assert ([each["tenants"] for each in found["items"]], found["waiting"]) == ([2, 4, 0], 8)
    again = [
        lab.api.post("/api/tenants", json=order | more).status_code for more in ({}, {"cell": "big"}, {"cell": "main"})
    ]
    assert again == [200, 200, 409]
    for name, said in (("shut", "closed to new tenants"), ("nowhere", "one of: main, big, shut")):
        assert said in lab.api.post("/api/tenants", json=an_order(cell=name)).json()["errors"]["cell"]
    rows = "subdomain,company,owner,email,cell\n" + "".join(
        f"{unique()},C,O,o@example.com,{c}\n" for c in ("big", "shut", "")
    )
    read = lab.api.post("/api/tenants/import?dry_run=true", content=rows).json()["rows"]
    assert [row["status"] for row in read] == ["new", "invalid", "new"]
    forgotten = tenantry("worker", env=lab.env | {"TENANTRY_CELLS": ""})
    assert "in the cell big, so the file in TENANTRY_CELLS must name it" in forgotten.stderr


def test_with_no_room_a_run_waits_and_alerts_and_goes_on_when_there_is_some(deploy, cells_file, world, tmp_path):
    product, oncall = Product(tmp_path, ""), an_address()
    lab = deploy(product, cells=cells_file(main={"capacity": 1}), alert_email=oncall)
    first, undone, second, third = (lab.api.order() for _ in range(4))
    lab.api.reaches(first, "completed")

    for tenant in (undone, second, third):
        assert lab.api.reaches(tenant, "waiting")["blocked_on"] == "room"
    [alert] = until(lambda: world.mail_to(oncall))
    assert "No cell has room" in alert["subject"]
    viewer = lab.browser("viewer")
    assert "No room for 3 orders" in viewer.get("/").text
    assert "Waiting for room in a cell" in viewer.get(f"/tenants/{second['subdomain']}").text
    assert "1 of 1" in viewer.get("/fleet").text
    assert not world.has_realm(second["subdomain"])

    lab.api.reaches(lab.api.act(undone, "compensate"), "compensated")
    lab.api.delete(first)
    lab.api.reaches(second, "completed")
    assert lab.api.tenant(third)["cell"] is None
    lab = deploy(product, cells=cells_file(main={"capacity": 1}, more={}))
    lab.api.reaches(third, "completed")
    assert (lab.api.tenant(third)["cell"], world.has_realm(third["subdomain"])) == ("more", True)
    assert len(lab.api.step(third, "CreateRealm")["attempts"]) == 1
