"""The cells' settings: `main` from the variables, and the others from the file in TENANTRY_CELLS."""

import os
import re
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from app.files import read_toml
from app.settings import (
    PREFIX,
    USUAL_NAMES,
    Address,
    BaseUrl,
    ConfigError,
    PostgresUrl,
    Settings,
    passwords_in,
    worth_scrubbing,
)
from app.wording import listed

MAIN = "main"
USUAL_CAPACITY = 300

_VARIABLE = re.compile(r"\$\{(\w+)\}")


class CellSettings(BaseModel):
    """The servers and capacity of one cell."""

    model_config = ConfigDict(extra="forbid", frozen=True, str_strip_whitespace=True)

    name: str
    capacity: int | None = Field(default=None, ge=0)  # none, in an installation without the file
    open: bool = True
    keycloak_url: BaseUrl
    keycloak_public_url: BaseUrl | None
    keycloak_client_id: str
    keycloak_client_secret: str = Field(min_length=1, repr=False)
    keycloak_database_url: PostgresUrl | None = Field(default=None, repr=False)
    keycloak_limit: int = Field(ge=1)
    erp_database_url: PostgresUrl = Field(repr=False)
    erp_limit: int = Field(ge=1)
    tenant_database_address: Address | None = None

    @field_validator("name")
    @classmethod
    def _plain(cls, name: str) -> str:
        if not re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,39}", name):
            raise ValueError("Must be up to 40 lower-case letters, digits, - and _, such as eu-2.")
        return name

    def secrets(self) -> list[str]:
        passwords = [*passwords_in(self.erp_database_url), *passwords_in(self.keycloak_database_url or "")]
        return worth_scrubbing([self.keycloak_client_secret, *passwords])


_OF_SERVERS = [name for name in CellSettings.model_fields if name in Settings.model_fields]


def load_cells(settings: Settings) -> dict[str, CellSettings]:
    """Returns the cells by name, `main` first. What a cell leaves out is as in `main`."""
    main = {name: getattr(settings, name) for name in _OF_SERVERS} | {"name": MAIN}
    main["erp_database_url"] = settings.erp_database_url or settings.database_url
    if settings.cells is None:
        return {MAIN: CellSettings(**main)}
    try:
        return _all(_entries(read_toml(settings.cells)), main | {"capacity": USUAL_CAPACITY})
    except ValueError as error:
        raise ConfigError(f"{PREFIX}CELLS: {error}") from None


def _entries(file: dict[str, Any]) -> list[dict[str, Any]]:
    entries = file.pop("cells", None) or file.pop("cell", [])
    if file or not (isinstance(entries, list) and all(isinstance(each, dict) for each in entries)):
        raise ValueError(
            "Each cell must begin with the line [[cells]], and the file must have no settings before the first cell."
        )
    return entries


def _all(entries: list[dict[str, Any]], main: dict[str, Any]) -> dict[str, CellSettings]:
    cells: dict[str, CellSettings] = {}
    for number, entry in enumerate(entries, start=1):
        try:
            cell = _one({USUAL_NAMES.get(key, key): _filled(value) for key, value in entry.items()}, main)
            if cells.setdefault(cell.name, cell) is not cell:
                raise ValueError("Another cell has this name.")
        except ValueError as error:
            fault = listed(error.errors()) if isinstance(error, ValidationError) else error
            raise ValueError(f"cell {entry.get('name') or f'number {number}'}: {fault}") from None
    cells = {MAIN: CellSettings(**main)} | cells
    first_at = {cell.keycloak_url: cell for cell in reversed(cells.values())}
    return {name: _sharing(cell, first_at[cell.keycloak_url]) for name, cell in cells.items()}


def _one(given: dict[str, Any], main: dict[str, Any]) -> CellSettings:
    inherited = {key: value for key, value in main.items() if key != "name"}
    inherited |= {"keycloak_public_url": None, "keycloak_database_url": None}
    inherited |= {"tenant_database_address": None} if "erp_database_url" in given else {}
    cell = CellSettings(**(main if given.get("name") == MAIN else inherited) | given)
    if cell.name == MAIN and (other := next((key for key in _OF_SERVERS if getattr(cell, key) != main[key]), None)):
        raise ValueError(
            f"Its {other} comes from {PREFIX}{other.upper()}. "
            "In this file, the cell main takes only `capacity` and `open`."
        )
    return cell


def _sharing(cell: CellSettings, first: CellSettings) -> CellSettings:
    """Gives a cell the Keycloak settings of the first cell that names the same server.

    A Keycloak has one public address and one service account.
    """
    if cell.keycloak_public_url not in (None, first.keycloak_public_url or first.keycloak_url):
        raise ValueError(f"cell {cell.name}: It shares the Keycloak of {first.name}, and gives it another address.")
    return cell.model_copy(update={key: getattr(first, key) for key in _OF_SERVERS if key.startswith("keycloak")})


def _filled(value: Any) -> Any:
    def variable(found: re.Match[str]) -> str:
        if not os.environ.get(found[1]):
            raise ValueError(f"It needs {found[1]}, which is not set.")
        return os.environ[found[1]]

    return _VARIABLE.sub(variable, value) if isinstance(value, str) else value
