"""The released functions that preview and start a change."""

from collections.abc import Mapping
from typing import Any

from app.blueprint.model import Blueprint
from app.keycloak.realm_file.model import RealmResource
from app.saga.operating.actions import Request
from app.saga.run import Run
from app.saga.running.engine import Engine
from app.tenants import entry_point
from app.tenants.entry_point import Confirmation
from app.tenants.operations.change.operation import CHANGE, changeable_fields
from app.tenants.provision.state import TenantState
from app.tenants.records import TenantRecord


def changeable(blueprint: Blueprint, tenant: TenantRecord, run: Run) -> list[str]:
    return [each.name for each in changeable_fields(blueprint, tenant.spec)]


async def preview(engine: Engine, tenant: TenantRecord, given: Mapping[str, Any]) -> list[str]:
    return list((await entry_point.preview(engine, CHANGE, tenant, dict(given))).summary)


async def start(engine: Engine, tenant: TenantRecord, given: Mapping[str, Any], request: Request) -> Run:
    return await entry_point.start(engine, CHANGE, tenant, dict(given), request, Confirmation())


def differing(one: TenantState, other: TenantState) -> list[RealmResource]:
    others = {each.key: each.values for each in other.contents().file.resources}
    return [each for each in one.contents().file.resources if others.get(each.key) != each.values]
