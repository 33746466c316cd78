"""Moves between two cells, and the restore of a tenant whose cell is lost."""

import asyncio
import os
import re
import subprocess
from pathlib import Path
from textwrap import dedent

import pytest

from tests.support.backups import (
    add_clerk,
    back_up,
    dry_run,
    dump_of,
    events_of,
    leftovers_in,
    notes_in,
    restore,
    sign_in_with_otp,
    write_note,
)
from tests.support.client import unique
from tests.support.faults import Effect, Fails
from tests.support.sign_in import owner_signs_in, sign_in
from tests.support.waiting import until
from tests.support.world import canonical


@pytest.fixture
def lab_env(lab_env, tmp_path, cells_file, cell2):
    return lab_env | {"TENANTRY_BACKUP_URL": tmp_path.as_uri(), "TENANTRY_CELLS": str(cells_file(cell2=cell2))}


@pytest.fixture
def tenant(lab):
    provisioned = lab.api.provision(cell="main")
    write_note(lab.api, provisioned, "theirs")
    return provisioned


def open_parts(world, tenant):
    """What the application or a user could get into, in one cell."""
    name = tenant["subdomain"]
    logins = "SELECT FROM pg_roles, pg_database WHERE rolname = $1 AND rolcanlogin AND datname = $1"
    is_open = {
        "realm": world.has_realm(name) and world.get(name)["enabled"],
        "database": world.sql(logins, tenant["database"]),
    }
    return {part for part in is_open if is_open[part]}


def has_copy(world, tenant):
    return world.has_realm(tenant["subdomain"]), world.has_database(tenant["database"])


def deletion_of_the_former_copy(lab):
    [run] = lab.sql("SELECT id FROM runs WHERE saga = 'delete-former-copy' AND finished_at IS NULL")
    return run["id"]


def run_the_manuals_script(lab, folder):
    page = (Path(__file__).parents[2] / "docs/how-to/cells.md").read_text().partition("## A cell is lost")[2]
    script = dedent(re.search(r"```bash\n(.*?) *```", page, re.DOTALL)[1]).replace("eu-2", "cell2")
    env = os.environ | {"CONSOLE": lab.url, "TOKEN": lab.api.headers["authorization"].removeprefix("Bearer ")}
    return subprocess.check_output(["bash", "-c", script], cwd=folder, env=env, text=True, timeout=120)


class Looks(Effect):
    """Records what is open in each cell at the end of a step."""

    def __init__(self, tenant, *worlds):
        super().__init__()
        self.tenant, self.worlds = tenant, worlds

    async def ensure(self):
        self.log.append(await asyncio.to_thread(lambda: [open_parts(each, self.tenant) for each in self.worlds]))
        return {}


def test_a_moved_tenants_people_sign_in_as_before_and_both_copies_are_never_open(lab, world, there, tenant, page):
    api, name = lab.api, tenant["subdomain"]
    clerk = add_clerk(world, name, with_otp=True)
    ids, dump = (
        (world.user(name, clerk)["id"], owner_signs_in(world, tenant)["sub"]),
        dump_of(world, tenant["database"]),
    )
    keys = canonical(world.get(name, "keys")["keys"])
    looks = Looks(tenant, world, there)
    for step in next(each for each in lab.engine.sagas.values() if each.name == "move-tenant").steps:
        lab.inject(f"move-tenant/{step}", looks)

    preview = dry_run(api, tenant, "move", cell="cell2")
    api.does("move", tenant, cell="cell2")

    assert len(looks.log) > 10 and not [seen for seen in looks.log if all(seen)]
    assert looks.log[-1] == [set(), {"realm", "database"}]
    claims, connection = sign_in_with_otp(page, there, tenant, clerk), api.connection(tenant)
    assert (claims["sub"], sign_in(there, tenant, tenant["owner_email"])["sub"]) == ids
    assert (preview["issuer_changes"], preview["issuer"], connection["issuer"]) == (True, claims["iss"], claims["iss"])
    assert canonical(there.get(name, "keys")["keys"]) == keys
    assert dump_of(there, tenant["database"]) == dump
    write_note(api, tenant, "written there")
    assert (notes_in(world, tenant), notes_in(there, tenant)) == (["theirs"], ["theirs", "written there"])
    last = events_of(lab, tenant)[-1]
    assert (last["type"], last["data"]["cell"], connection["cell"]) == ("tenant.moved", "cell2", "cell2")
    assert (api.drift(tenant), leftovers_in(there)) == ([], [])

    assert "former copy" in api.start(tenant, "move", 409, cell="main")["detail"]
    deletion = api.reaches(deletion_of_the_former_copy(lab), "waiting")
    api.reaches(api.act(deletion, "signals/delete-now"), "completed")
    assert (has_copy(world, tenant), open_parts(there, tenant)) == ((False, False), {"realm", "database"})

    api.does("suspend", tenant, reason="Unpaid")
    api.does("move", tenant, cell="main")
    assert (api.tenant(tenant)["stage"], open_parts(world, tenant), open_parts(there, tenant)) == (
        "suspended",
        set(),
        set(),
    )
    api.does("resume", tenant)
    assert (notes_in(world, tenant), owner_signs_in(world, tenant)["sub"]) == (["theirs", "written there"], ids[1])
    api.delete(tenant)
    until(lambda: has_copy(there, tenant) == (False, False))


def test_a_move_that_is_undone_leaves_the_tenant_open_where_it_was(lab, world, there, tenant, exhaustive):
    for step in ("DisableRealm", "BackUp", "RestoreDatabase", "SwitchDatabase", "ImportRealm")[
        0 if exhaustive else -1 :
    ]:
        fault = lab.inject(f"move-tenant/{step}", Fails())
        run = lab.api.reaches(lab.api.start(tenant, "move", cell="cell2"), "failed")
        lab.api.reaches(lab.api.act(run, "compensate"), "compensated")
        fault.mend()

        assert (open_parts(world, tenant), has_copy(there, tenant)) == ({"realm", "database"}, (False, False))
        assert there.sql("SELECT FROM pg_roles WHERE rolname = $1", tenant["database"]) == leftovers_in(there) == []
        assert (lab.api.connection(tenant)["cell"], lab.api.drift(tenant)) == ("main", [])
        assert owner_signs_in(world, tenant)


def test_a_realm_that_stays_in_its_keycloak_is_brought_up_to_date_under_a_name_given_by_hand(
    lab, restart, cells_file, world, tenant
):
    renamed = unique()
    world.send("PUT", tenant["subdomain"], body={"realm": renamed})
    lab = restart(lab, (', "sales"]', ', "sales", "auditor"]'), cells=cells_file(beside={"capacity": 10}))

    lab.api.reaches(lab.api.start(tenant, "move", cell="beside"), "completed")

    assert world.get(renamed)["enabled"]
    assert "auditor" in [role["name"] for role in world.get(renamed, "roles")]


@pytest.mark.only("faults")
def test_a_crash_at_each_step_of_a_move_ends_with_one_open_tenant(lab, world, there, tenant):
    owner = owner_signs_in(world, tenant)["sub"]
    lab.stop_workers()
    run = lab.api.start(tenant, "move", cell="cell2")
    steps = [step["name"] for step in lab.api.run(run)["steps"]]
    steps.remove("DisableDatabaseLogin")  # which runs beside DisableRealm
    lab.crash_at_each("move-tenant", *steps)

    lab.api.reaches(run, "completed")
    assert (open_parts(world, tenant), open_parts(there, tenant)) == (set(), {"realm", "database"})
    assert (notes_in(there, tenant), sign_in(there, tenant, tenant["owner_email"])["sub"]) == (["theirs"], owner)
    assert (lab.api.drift(tenant), leftovers_in(there)) == ([], [])
    assert deletion_of_the_former_copy(lab)


def test_a_lost_cells_tenant_is_restored_in_another_and_locked_there_if_the_cell_returns(
    make_lab, cells_file, cell2, proxy, world, there, tmp_path
):
    keycloak, postgres = proxy(cell2["keycloak_url"]), proxy(cell2["erp_database_url"])
    ways = {"keycloak_url": keycloak.url, "keycloak_public_url": there.keycloak_url, "erp_database_url": postgres.url}
    lab = make_lab(cells=cells_file(cell2=cell2 | ways)).start_worker()
    api, tenant = lab.api, lab.api.provision(cell="cell2")
    write_note(api, tenant, "backed up")
    backup = back_up(api, tenant)
    owner = there.user(tenant["subdomain"], tenant["owner_email"])["id"]
    assert "use “Move”" in restore(api, tenant, backup, 422, cell="main")["errors"]["cell"]

    keycloak.go_down()
    postgres.go_down()
    printed = run_the_manuals_script(lab, tmp_path)
    api.reaches(re.search(f"{tenant['subdomain']}: (.+)", printed)[1], "completed")

    write_note(api, tenant, "since")
    assert (notes_in(world, tenant), owner_signs_in(world, tenant)["sub"]) == (["backed up", "since"], owner)
    assert (api.connection(tenant)["cell"], api.drift(tenant)) == ("main", [])
    keycloak.come_back()
    postgres.come_back()
    until(lambda: api.step(deletion_of_the_former_copy(lab), "WaitOutGracePeriod")["attempts"])
    assert (open_parts(there, tenant), open_parts(world, tenant)) == (set(), {"realm", "database"})
