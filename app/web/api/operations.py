"""The API routes of the operations on a tenant. They are derived from the declarations."""

from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Any
from uuid import UUID

from litestar import HttpMethod, Response, get
from litestar.handlers import HTTPRouteHandler
from litestar.openapi import ResponseSpec
from litestar.openapi.spec import OpenAPIType, Schema
from litestar.params import FromPath, FromQuery

from app import parsing
from app.saga.errors import Invalid
from app.saga.resource import Kind, Risk
from app.saga.run import Json, Run
from app.saga.status import RunStatus
from app.saga.storage.json_limits import storable
from app.tenants import approvals, entry_point
from app.tenants.entry_point import Confirmation
from app.tenants.operation import Operation, Preview
from app.tenants.operations.offboard.operation import OFFBOARD
from app.tenants.operations.registry import OPERATIONS
from app.tenants.planning.plan import Change, ChangeAction
from app.tenants.records import TenantRecord
from app.web.api.runs import Plan, operator_request
from app.web.api.spec import TEXT, errors, takes
from app.web.http import Req, json_object, tenant_named, tenantry_of

_COMMON = ("reason", "preview", "confirm")  # what every operation takes besides its own input


@dataclass
class Started:
    id: UUID
    run_id: UUID
    status: RunStatus

    @classmethod
    def of(cls, run: Run) -> "Started":
        return cls(run.id, run.id, run.status)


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
    action: ChangeAction = ChangeAction.UPDATE
    risk: Risk = Risk.MANUAL

    @classmethod
    def of(cls, change: Change) -> "Difference":
        return cls(**vars(change))


@dataclass
class OperationPreview(Plan):
    preview: str  # its id, which a request can send back
    changes: list[str]
    plan: list[Difference]  # what the blueprint and the spec ask for
    reverts: list[Difference]  # of what was changed by hand
    obstacles: list[str]
    needs_approval: bool = False


def handler_for(operation: Operation) -> HTTPRouteHandler:
    async def handle(request: Req, subdomain: FromPath[str], dry_run: FromQuery[bool] = False) -> Response[Started]:
        tenant, body = await tenant_named(request, subdomain), storable(await json_object(request))
        own = {each.name for each in operation.fields_for(tenantry_of(request).blueprint, tenant)}
        common = {name: body.pop(name) for name in _COMMON if name in body and name not in own}
        _refuse_misspelt([name for name in body if name not in own], operation)
        engine, asked, given = tenantry_of(request).engine, await operator_request(request), body
        confirmed = Confirmation(_text(common, "preview"), _text(common, "confirm"))
        if dry_run:
            entry_point.require_allowed(operation, tenant, given, asked, confirmed)
            found = await entry_point.preview(engine, operation, tenant, given)
            sent = replace(_as_sent(found, tenant), needs_approval=approvals.is_needed(engine, operation.name, asked))
            return Response[Any](vars(sent) | found.reply, status_code=200)
        run, prepared = await entry_point.start_with_preview(engine, operation, tenant, given, asked, confirmed)
        return Response[Any](vars(Started.of(run)) | prepared.reply, status_code=202)

    handle.__name__ = operation.saga.name.replace("-", "_")  # for the operation id in the OpenAPI description
    options = {each.name: Schema(type=OpenAPIType.BOOLEAN, description=each.label) for each in operation.options}
    method, path = operation.route or ("POST", operation.name)
    return HTTPRouteHandler(
        f"/api/tenants/{{subdomain:str}}/{path}",
        http_method=HttpMethod(method),
        opt={"needs": operation.permission},
        status_code=202,
        description=operation.description,
        operation_class=takes((), **dict.fromkeys(_COMMON, TEXT), **options),
        responses={200: ResponseSpec(OperationPreview, False, "The dry run")} | errors(404, 409, 422, 503),
    )(handle)


@get(
    "/api/tenants/{subdomain:str}/offboarding-plan", opt={"needs": OFFBOARD.permission}, responses=errors(404, 409, 503)
)
async def get_offboarding_plan(request: Req, subdomain: FromPath[str]) -> OperationPreview:
    """What offboarding would delete and keep."""
    tenant = await tenant_named(request, subdomain)
    return _as_sent(await entry_point.preview(tenantry_of(request).engine, OFFBOARD, tenant, {}), tenant)


def _as_sent(found: Preview, tenant: TenantRecord) -> OperationPreview:
    return OperationPreview(
        **vars(Plan.of(list(found.consequences))),
        preview=found.id_for(tenant),
        changes=list(found.summary),
        plan=[Difference.of(each) for each in found.plan.changes if not each.is_revert],
        reverts=[Difference.of(each) for each in found.plan.changes if each.is_revert],
        obstacles=list(found.obstacles),
    )


def _refuse_misspelt(names: list[str], operation: Operation) -> None:
    """Refuses a name that is nearly one of the operation's, since ignoring it could mean acting without a safeguard.

    Any other unknown name is left to the operation. Released clients may send labels of their own.
    """
    known = [*_COMMON, *(each.name for each in operation.options)]
    for name in (name for name in names if name not in known):
        near = [each for each in known if each in name.lower()] or get_close_matches(name.lower()[:100], known, 1, 0.75)
        if near:
            raise Invalid({name[:100]: f"Nothing was done, because this field is unknown. Did you mean {near[0]}?"})


def _text(body: Json, name: str) -> str | None:
    """Returns None only if the body leaves it out. A null, as from a script's empty variable, confirms nothing."""
    return parsing.field(name, parsing.line, body) if name in body else None


HANDLERS = {name: handler_for(operation) for name, operation in OPERATIONS.items()}
routes = [*HANDLERS.values(), get_offboarding_plan]
