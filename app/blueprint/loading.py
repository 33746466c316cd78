"""Reads a blueprint from its file."""

import os
from collections.abc import Sequence
from pathlib import Path

from pydantic import ValidationError

from app.blueprint import overlay_checks
from app.blueprint.model import Blueprint
from app.blueprint.realm import FromEnvironment
from app.cells import MAIN
from app.files import read_toml
from app.settings import ConfigError
from app.wording import listed

DEFAULT = Path(__file__).with_name("default.toml")
STARTER = Path(__file__).with_name("starter")


def load_blueprint(path: Path | None = None, app_url: str | None = None, cells: Sequence[str] = (MAIN,)) -> Blueprint:
    """Reads a blueprint from its file or its folder. The error has a line for each fault."""
    path = path / "blueprint.toml" if path and path.is_dir() else path or DEFAULT
    try:
        values = read_toml(path) | ({"app_url": app_url} if app_url else {})
        blueprint = Blueprint.model_validate(values, context={"base": path.resolve().parent, "cells": cells})
    except ValidationError as error:
        faults = "\n".join(listed([each]) for each in error.errors())
        raise ConfigError(f"The blueprint {path} is not valid.\n{faults}") from None
    except ValueError as error:
        raise ConfigError(f"The blueprint {error}") from None
    if faults := "\n".join(overlay_checks.faults_in(blueprint)):
        raise ConfigError(f"The blueprint {path} is not valid.\n{faults}")
    return blueprint


def secret_variables(blueprint: Blueprint) -> dict[str, str]:
    """Returns the values of the realm's variables that come from the environment."""
    named = {name: each.env for name, each in blueprint.realm.variables.items() if isinstance(each, FromEnvironment)}
    for name, variable in named.items():
        if not os.environ.get(variable):
            raise ConfigError(f"The blueprint’s realm.variables.{name} needs {variable}, which is not set.")
    return {name: os.environ[variable] for name, variable in named.items()}
