"""Migrating and adopting tenants, and checking them for drift."""

from dataclasses import dataclass, field
from typing import Any

from litestar import Response, get, post
from litestar.openapi import ResponseSpec
from litestar.openapi.spec import OpenAPIType, Schema
from litestar.params import FromPath, FromQuery

from app.saga.errors import Invalid
from app.saga.storage.json_limits import storable
from app.tenants.adoption import adopting
from app.tenants.fleet import drift
from app.tenants.migration import intake, plan
from app.web.api.operations import Difference, Started
from app.web.api.runs import operator_request
from app.web.api.spec import OBJECT, TEXT, errors, takes
from app.web.http import Req, json_object, tenant_named, tenantry_of
from app.web.security import ADMINISTER, SUBMIT, VIEW


@dataclass
class Drift:
    differences: list[Difference]
    deferred: list[str] = field(default_factory=list)  # sentences on the migrations that wait for a suspension to end
    withdrawn: list[str] = field(default_factory=list)  # migrations that it has had, and the blueprint no longer has


@post(
    "/api/tenants/migrate",
    opt=SUBMIT,
    status_code=202,
    operation_class=takes(("subdomain", "database"), **dict.fromkeys(intake.FIELDS, TEXT), decisions=OBJECT),
    responses={200: ResponseSpec(plan.Plan, False, "The dry run")} | errors(409, 422, 503),
)
async def migrate_tenant(request: Req, dry_run: FromQuery[bool] = False) -> Response[Any]:
    """Builds a realm for an ERP database from before Keycloak. A dry run lists what that would create."""
    engine = tenantry_of(request).engine
    migration = intake.parse_request(engine, await _given(request))
    if dry_run:
        return Response(await intake.dry_run(engine, migration), status_code=200)
    return Response(Started.of(await intake.start(engine, migration, await operator_request(request))), status_code=202)


@get("/api/tenants/{subdomain:str}/drift", opt=VIEW, responses=errors(404, 409, 503))
async def get_drift(request: Req, subdomain: FromPath[str]) -> Drift:
    """Compares the tenant's real realm and database with the blueprint, and changes neither."""
    found = await drift.check_tenant(tenantry_of(request).engine, await tenant_named(request, subdomain))
    return Drift([*map(Difference.of, found.changes)], [*found.deferred], [*found.withdrawn])


@post(
    "/api/tenants/adopt",
    opt=ADMINISTER,
    status_code=202,
    operation_class=takes(
        (), **dict.fromkeys(adopting.FIELDS, TEXT), cell=TEXT, items=Schema(type=OpenAPIType.ARRAY, items=OBJECT)
    ),
    responses=errors(409, 413, 422, 503),
)
async def adopt_tenant(request: Req, dry_run: FromQuery[bool] = False) -> Response[Any]:
    """Adopts a realm and a database, or a list of them under `items`, as a batch. A dry run answers 200."""
    engine, given = tenantry_of(request).engine, await _given(request)
    blueprint, asked, listed = engine.services.blueprint, await operator_request(request), given.get("items")
    if listed is None and dry_run:
        return Response(
            _dry_run_reply(await adopting.dry_run(engine, adopting.parse(given, blueprint))), status_code=200
        )
    if listed is None:
        return Response(
            Started.of(await adopting.start(engine, adopting.parse(given, blueprint), asked)), status_code=202
        )
    if not (isinstance(listed, list) and all(isinstance(each, dict) for each in listed)):
        raise Invalid({"items": "Must be a list of objects."})
    tried = [await adopting.dry_run(engine, adoption) for adoption in adopting.parse_list(listed, blueprint)]
    batch_id = None if dry_run else await adopting.start_many(engine, tried, asked)
    return Response({"items": [*map(_dry_run_reply, tried)], "batch_id": batch_id}, status_code=200 if dry_run else 202)


def _dry_run_reply(found: adopting.DryRun) -> dict[str, Any]:
    told = {"subdomain": found.subdomain, "obstacles": found.obstacles, "differences": found.differences}
    return told | {"plan": [*map(Difference.of, found.plan)]}


async def _given(request: Req) -> dict[str, Any]:
    return {name: value for name, value in storable(await json_object(request)).items() if name != "reason"}


routes = [migrate_tenant, adopt_tenant, get_drift]
