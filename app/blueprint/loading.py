"""Reads a blueprint from its file."""

from pathlib import Path

from pydantic import (
    ValidationError,
)

from app.blueprint.model import Blueprint
from app.files import read_toml
from app.settings import ConfigError
from app.wording import listed

DEFAULT = Path(__file__).with_name("default.toml")


def load_blueprint(path: Path | None = None, app_url: str | None = None) -> Blueprint:
    path = path or DEFAULT
    try:
        values = read_toml(path) | ({"app_url": app_url} if app_url else {})
        return Blueprint.model_validate(values, context={"base": path.resolve().parent})
    except ValidationError as error:
        raise ConfigError(f"The blueprint {path} is not valid. {listed(error.errors())}") from None
    except ValueError as error:
        raise ConfigError(f"The blueprint {error}") from None
