"""The rest of a tenant's life: migration, adoption, drift, suspension, changes and offboarding."""

from dataclasses import dataclass
from typing import Any
from uuid import UUID

from litestar import Response, get, post
from litestar.openapi import ResponseSpec
from litestar.openapi.spec import OpenAPIType, Schema
from litestar.params import FromPath, FromQuery

from app.saga.errors import Invalid
from app.saga.resource import Kind
from app.saga.run import Run
from app.saga.status import RunStatus
from app.saga.storage.json_limits import storable
from app.tenants.adoption import adopting
from app.tenants.change import changing
from app.tenants.fleet import drift
from app.tenants.migration import intake, plan
from app.tenants.offboard import offboarding
from app.tenants.suspension import suspending
from app.web.api.runs import Plan, operator_request
from app.web.api.spec import OBJECT, TEXT, errors, takes
from app.web.http import Req, json_object, tenant_named, tenantry_of
from app.web.security import ADMINISTER, REPAIR, SUBMIT, VIEW

_REPAIR_CHOICES = ("restore_access", "recreate")


@dataclass
class Started:
    id: UUID
    run_id: UUID
    status: RunStatus


@dataclass
class Difference:
    step: str
    resource: str
    what: str
    key: str
    expected: Any
    found: Any
    kind: Kind = Kind.DRIFT
    sentence: str = ""
    caution: str = ""


@dataclass
class Drift:
    differences: list[Difference]


def _started(run: Run) -> Started:
    return Started(run.id, run.id, run.status)


def _starts(path: str, opt: dict[str, Any], **properties: Any) -> post:
    body = takes(reason=TEXT, **properties)
    return post(
        f"/api/tenants/{{subdomain:str}}/{path}",
        opt=opt,
        status_code=202,
        operation_class=body,
        responses=errors(404, 409, 422, 503),
    )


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
    wish = intake.parse_wish(engine, await _given(request))
    if dry_run:
        return Response(await intake.dry_run(engine, wish), status_code=200)
    return Response(_started(await intake.start(engine, wish, await operator_request(request))), status_code=202)


@_starts("invite", SUBMIT)
async def invite_users(request: Req, subdomain: FromPath[str]) -> Started:
    """Mails a migrated tenant's users a link to set a password."""
    tenant = await tenant_named(request, subdomain)
    return _started(await intake.invite(tenantry_of(request).engine, tenant, await operator_request(request)))


@get("/api/tenants/{subdomain:str}/drift", opt=VIEW, responses=errors(404, 409, 503))
async def get_drift(request: Req, subdomain: FromPath[str]) -> Drift:
    """Compares the tenant's real realm and database with the blueprint, and changes neither."""
    found = await drift.check(tenantry_of(request).engine, await tenant_named(request, subdomain))
    return Drift([Difference(**each) for each in found])


@_starts("repair", REPAIR, **dict.fromkeys(_REPAIR_CHOICES, Schema(type=OpenAPIType.BOOLEAN)))
async def repair_tenant(request: Req, subdomain: FromPath[str]) -> Started:
    """Checks the tenant, and starts a run that corrects what that finds.

    Only an admin may choose `restore_access`, or `recreate`, which replaces a lost realm or database with an empty one.
    """
    tenant, given = await tenant_named(request, subdomain), await json_object(request)
    chosen = {name: given.get(name, False) for name in _REPAIR_CHOICES}
    if faults := {name: "Must be true or false." for name, value in chosen.items() if not isinstance(value, bool)}:
        raise Invalid(faults)
    return _started(await drift.repair(tenantry_of(request).engine, tenant, await operator_request(request), **chosen))


@get("/api/tenants/{subdomain:str}/offboarding-plan", opt=ADMINISTER, responses=errors(404, 409, 503))
async def get_offboarding_plan(request: Req, subdomain: FromPath[str]) -> Plan:
    """What offboarding would delete and keep."""
    lines = await offboarding.preview(tenantry_of(request).engine, await tenant_named(request, subdomain))
    return Plan.of(lines)


@_starts("offboard", ADMINISTER, confirm=TEXT)
async def offboard_tenant(request: Req, subdomain: FromPath[str], dry_run: FromQuery[bool] = False) -> Response[Any]:
    """Disables the tenant now, and deletes it after the grace period. `confirm`, if given, must be the subdomain.

    A dry run answers 200, with what would be deleted and kept.
    """
    engine, tenant = tenantry_of(request).engine, await tenant_named(request, subdomain)
    if (await json_object(request)).get("confirm", tenant.subdomain) != tenant.subdomain:
        raise Invalid({"confirm": "Is not this tenant’s subdomain."})
    if dry_run:
        return Response(Plan.of(await offboarding.preview(engine, tenant)), status_code=200)
    return Response(_started(await offboarding.start(engine, tenant, await operator_request(request))), status_code=202)


async def _suspend_or_resume(request: Req, verb: str, subdomain: str) -> Started:
    tenant, asked = await tenant_named(request, subdomain), await operator_request(request)
    async with tenantry_of(request).engine.transaction() as tx:
        return _started(await suspending.start(tx, verb, tenant.id, asked))


@_starts("suspend", REPAIR)
async def suspend_tenant(request: Req, subdomain: FromPath[str]) -> Started:
    """Shuts sign-in, sessions and the database login. Nothing is deleted."""
    return await _suspend_or_resume(request, "suspend", subdomain)


@_starts("resume", REPAIR)
async def resume_tenant(request: Req, subdomain: FromPath[str]) -> Started:
    """Brings a suspended tenant up to date, and opens it."""
    return await _suspend_or_resume(request, "resume", subdomain)


@_starts("change", ADMINISTER)
async def change_tenant(request: Req, subdomain: FromPath[str], dry_run: FromQuery[bool] = False) -> Response[Any]:
    """Takes any of the order's fields but `subdomain`, `payment` and `cell`. A dry run answers 200, with `changes`."""
    engine, tenant, given = tenantry_of(request).engine, await tenant_named(request, subdomain), await _given(request)
    if dry_run:
        return Response({"changes": await changing.preview(engine, tenant, given)}, status_code=200)
    run = await changing.start(engine, tenant, given, await operator_request(request))
    return Response(_started(run), status_code=202)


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
        return Response(_told(await adopting.dry_run(engine, adopting.parse(given, blueprint))), status_code=200)
    if listed is None:
        return Response(
            _started(await adopting.start(engine, adopting.parse(given, blueprint), asked)), status_code=202
        )
    if not (isinstance(listed, list) and all(isinstance(each, dict) for each in listed)):
        raise Invalid({"items": "Must be a list of objects."})
    tried = [await adopting.dry_run(engine, wish) for wish in adopting.parse_list(listed, blueprint)]
    batch_id = None if dry_run else await adopting.start_many(engine, tried, asked)
    return Response({"items": [*map(_told, tried)], "batch_id": batch_id}, status_code=200 if dry_run else 202)


def _told(found: adopting.DryRun) -> dict[str, Any]:
    return {"subdomain": found.subdomain, "obstacles": found.obstacles, "differences": found.differences}


async def _given(request: Req) -> dict[str, Any]:
    return {name: value for name, value in storable(await json_object(request)).items() if name != "reason"}


routes = [
    *(migrate_tenant, invite_users, adopt_tenant, get_drift, repair_tenant),
    *(suspend_tenant, resume_tenant, change_tenant, get_offboarding_plan, offboard_tenant),
]
