"""Steps and sagas that an installed Python package offers through entry points."""

from importlib.metadata import entry_points
from typing import Any

from app.saga.definition import Saga, Step
from app.settings import ConfigError

STEPS, SAGAS = "tenantry.steps", "tenantry.sagas"


def step_names() -> set[str]:
    return entry_points(group=STEPS).names


def step(name: str) -> Step[Any]:
    found = entry_points(group=STEPS)[name].load() if name in step_names() else None
    if not isinstance(found, Step):
        raise ConfigError(f"The entry point {name} in {STEPS} is missing, or is not a step.")
    return found


def sagas() -> list[Saga[Any]]:
    found = {point.name: point.load() for point in entry_points(group=SAGAS)}
    if wrong := [name for name, each in found.items() if not isinstance(each, Saga)]:
        raise ConfigError(f"The entry point {wrong[0]} in {SAGAS} is not a saga.")
    return list(found.values())
