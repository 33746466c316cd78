"""The cells of `up --cells`, each with a Keycloak and a PostgreSQL of its own."""

import json
from pathlib import Path
from typing import Any

from app.cells import USUAL_CAPACITY
from app.files import read_toml
from app.local import keycloak_dist
from app.local.folder import Folder, write_private
from app.local.keycloak import Keycloak
from app.local.postgres import Postgres
from app.local.progress import doing
from app.local.supervisor import Supervisor
from app.settings import ConfigError

_HEAD = "# `tenantry up` writes this at each start. It keeps what you set for capacity and open.\n"


def file_in(folder: Folder) -> Path:
    return folder.path / "cells.toml"


def names(folder: Folder, count: int) -> list[str]:
    """Returns the names of the cells to start.

    One that the folder has had is among them, since tenants may be in it.
    """
    return [f"cell{n}" for n in range(2, 10) if n <= count or (folder.path / f"postgres-cell{n}").exists()]


async def start(folder: Folder, supervisor: Supervisor, name: str) -> tuple[dict[str, Any], dict[str, str]]:
    """Starts a cell's servers. Returns what `stack.json` says of the cell, and the settings of its Keycloak."""
    script, postgres = await keycloak_dist.installed(supervisor), Postgres(folder, f"-{name}")
    keycloak = Keycloak(folder, postgres)
    async with doing(f"Starting PostgreSQL and Keycloak for {name}"):
        await postgres.start(supervisor)
        settings = await keycloak.start(supervisor, script) | {"erp_database_url": await postgres.own_database()}
    about = {key: settings[key] for key in ("keycloak_url", "erp_database_url")}
    return {"name": name, "keycloak_admin": keycloak.admin, "superuser_url": postgres.url("tenantry")} | about, settings


def write(folder: Folder, cells: dict[str, dict[str, str]]) -> None:
    path = file_in(folder)
    try:
        before = {each.get("name"): each for each in read_toml(path).get("cells", ())} if path.exists() else {}
    except ValueError as error:
        raise ConfigError(str(error)) from None
    tables = []
    for name, settings in cells.items():
        kept = {
            key: before.get(name, {}).get(key, usual) for key, usual in (("capacity", USUAL_CAPACITY), ("open", True))
        }
        values = {"name": name} | kept | settings
        tables.append("".join(["\n[[cells]]\n", *(f"{key} = {json.dumps(value)}\n" for key, value in values.items())]))
    write_private(path, _HEAD + "".join(tables))
