"""The pages of the operations on a tenant, for one tenant or many. They are derived from the declarations."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any
from uuid import UUID

from litestar import Response, get, post
from litestar.handlers import HTTPRouteHandler
from litestar.params import FromPath

from app.saga.errors import Forbidden, Invalid, NotFound, Refused
from app.saga.run import Json, Run
from app.saga.running import undo_plan
from app.saga.status import FINAL
from app.saga.storage import run_store
from app.tenants import entry_point, previews
from app.tenants.entry_point import Confirmation
from app.tenants.operation import Field, Input, Operation, Preview
from app.tenants.operations.registry import OPERATIONS
from app.tenants.records import TenantRecord
from app.web import operation_forms
from app.web.http import Req, form, reason_in, tenant_named, tenantry_of
from app.web.pages.bulk import chosen_runs, run_ids_in
from app.web.respond import page, redirect
from app.web.security import REPAIR, asked_by, require

PREVIEW_ID = "preview-id"


def handlers_for(operation: Operation) -> list[HTTPRouteHandler]:
    """Returns the handler that takes the operation's form, and the one that shows it unless it has its own page."""
    path, opt = f"/tenants/{{subdomain:str}}/{operation.name}", {"needs": operation.permission}

    @get(path, opt=opt)
    async def show(request: Req, subdomain: FromPath[str]) -> Response[Any]:
        tenant = await tenant_named(request, subdomain)
        if reason := operation.unless(tenant.spec):
            return await _page(request, operation, tenant, {}, None, problem=reason)
        await _require_startable(request, operation, tenant)
        fields = _fields(request, operation, tenant)
        linked = {each.name: "\n".join(request.query_params.getall(each.name, [])) for each in fields}
        hidden = [each.name for each in fields if each.input is Input.HIDDEN]
        if len(hidden) < len(fields) and not any(linked[name] for name in hidden):
            return await _page(request, operation, tenant, {each.name: each.value for each in fields}, None)
        values = {each.name: linked[each.name] or each.value or "" for each in fields}
        try:
            return await _page(request, operation, tenant, values, await _preview(request, operation, tenant, values))
        except Invalid as error:
            return await _page(request, operation, tenant, values, None, 422, errors=error.errors)

    @post(path, opt=opt)
    async def submit(request: Req, subdomain: FromPath[str]) -> Response[Any]:
        tenant = await tenant_named(request, subdomain)
        if operation.own_page:
            return await _submit_own_page(request, operation, tenant)
        await _require_startable(request, operation, tenant)
        return await _submit(request, operation, tenant)

    return [submit] if operation.own_page else [show, submit]


async def _submit(request: Req, operation: Operation, tenant: TenantRecord) -> Response[Any]:
    """Starts the operation if the form confirms a preview. A form with input that confirms none is shown one."""
    values = await operation_forms.read(request, _fields(request, operation, tenant))
    shown: dict[str, Any]
    try:
        if operation.takes_input and PREVIEW_ID not in values:
            return await _page(request, operation, tenant, values, await _preview(request, operation, tenant, values))
        run = await _start(request, operation, tenant, values, values.get(PREVIEW_ID))
        return redirect(request, f"/tenants/{run.subject}")
    except Forbidden:
        raise
    except Invalid as error:
        status, shown = 422, {"errors": error.errors}
    except previews.Outdated:
        status, shown = 409, {"is_outdated": True}
        if operation.is_destructive:
            values.pop("confirm", None)  # the subdomain may be another customer's by now
    except Refused as refusal:
        status, shown = 422, {"problem": str(refusal)}
    preview = None
    with suppress(Invalid, Refused):  # the page says that already
        preview = await _preview(request, operation, tenant, values)
    return await _page(request, operation, tenant, values, preview, status, **shown)


async def _submit_own_page(request: Req, operation: Operation, tenant: TenantRecord) -> Response[Any]:
    """Starts the operation, or goes back to its own page with the reason why it did not."""
    values, here = await form(request), f"/tenants/{tenant.subdomain}"
    try:
        await _start(request, operation, tenant, values, values.get(PREVIEW_ID, ""))
    except Forbidden:
        raise
    except Invalid as error:
        told = f"Nothing was done. {' '.join(error.errors.values())}"
        return redirect(request, f"{here}/{operation.own_page}", told, ok=False)
    except previews.Outdated as refusal:
        return redirect(request, f"{here}/{operation.own_page}", str(refusal), ok=False)
    except Refused as refusal:
        return redirect(request, here, str(refusal), ok=False)
    return redirect(request, here)


async def _require_startable(request: Req, operation: Operation, tenant: TenantRecord) -> None:
    async with tenantry_of(request).db.connect() as db:
        await entry_point.require_startable(db, operation, tenant)


async def _preview(request: Req, operation: Operation, tenant: TenantRecord, values: Mapping[str, str]) -> Preview:
    given = _given(request, operation, tenant, values)
    return await entry_point.preview(tenantry_of(request).engine, operation, tenant, given)


async def _start(
    request: Req, operation: Operation, tenant: TenantRecord, values: Mapping[str, str], preview_id: str | None
) -> Run:
    given, asked = _given(request, operation, tenant, values), asked_by(request, reason_in(values))
    confirmed = Confirmation(
        preview_id,
        values.get("confirm") if operation.is_destructive or operation.options else None,
        is_by_a_person=True,
    )
    return await entry_point.start(tenantry_of(request).engine, operation, tenant, given, asked, confirmed)


def _fields(request: Req, operation: Operation, tenant: TenantRecord) -> Sequence[Field]:
    return operation.fields_for(tenantry_of(request).blueprint, tenant)


def _given(request: Req, operation: Operation, tenant: TenantRecord, values: Mapping[str, str]) -> Json:
    """Returns the form's input as the API would get it. A hidden field that the link did not fill is left out."""
    fields = [each for each in _fields(request, operation, tenant) if each.name in values]
    typed = {each.name: values[each.name] for each in fields if values[each.name] or each.input is not Input.HIDDEN}
    return typed | {option.name: option.name in values for option in operation.options}


async def _page(
    request: Req,
    operation: Operation,
    tenant: TenantRecord,
    values: Mapping[str, Any],
    preview: Preview | None,
    status: int = 200,
    **shown: Any,
) -> Response[Any]:
    context = {
        "operation": operation,
        "tenant": tenant,
        "fields": _fields(request, operation, tenant),
        "shown_values": operation.shows and await operation.shows(tenantry_of(request).engine, tenant),
        "values": values,
        "preview": preview,
        "fates": undo_plan.by_fate(list(preview.consequences)) if preview and preview.consequences else None,
    }
    shown = {"errors": {}, "problem": "", "is_outdated": False, "outdated": previews.OUTDATED} | shown
    return page(request, "tenants/operation.html", status, **context, **shown)


@get("/bulk/tenants/{name:str}", opt=REPAIR)
async def show_bulk(request: Req, name: FromPath[str]) -> Response[Any]:
    return await _bulk_page(request, _in_bulk(request, name), await chosen_runs(request), {}, {})


@post("/bulk/tenants/{name:str}", opt=REPAIR)
async def submit_bulk(request: Req, name: FromPath[str]) -> Response[Any]:
    """Acts on the tenants that the preview listed, and not on whatever matches by now."""
    engine, operation, values = tenantry_of(request).engine, _in_bulk(request, name), await form(request)
    run_ids = run_ids_in(values.getall("run", []))
    tenants = [tenant for tenant, _ in await entry_point.preview_bulk(engine, operation, run_ids)]
    seen = {
        each.id: values[name][:100].replace("\0", "")
        for each in tenants
        if (name := f"{PREVIEW_ID}-{each.id}") in values
    }
    try:
        asked, confirmed = asked_by(request, reason_in(values)), Confirmation(is_by_a_person=True)
        batch_id = await entry_point.start_bulk(engine, operation, tenants, asked, confirmed, seen)
        return redirect(request, f"/batches/{batch_id}")
    except Invalid as error:
        return await _bulk_page(request, operation, run_ids, values, error.errors)


def _in_bulk(request: Req, name: str) -> Operation:
    if name not in OPERATIONS or not OPERATIONS[name].in_bulk:
        raise NotFound("There is no such bulk action.")
    require(request, OPERATIONS[name].permission)
    return OPERATIONS[name]


async def _bulk_page(
    request: Req, operation: Operation, run_ids: list[UUID], values: Mapping[str, str], errors: Mapping[str, str]
) -> Response[Any]:
    lines = await entry_point.preview_bulk(tenantry_of(request).engine, operation, run_ids)
    async with tenantry_of(request).db.connect() as db:
        latest = await run_store.whole_runs(db, [tenant.run_id for tenant, _ in lines])
    context = {
        "operation": operation,
        "lines": lines,
        "unfinished": {run.id for run in latest if run.status not in FINAL},
        "id_for": entry_point.bulk_preview_id,
        "values": values,
        "errors": errors,
    }
    return page(request, "tenants/bulk_operation.html", 422 if errors else 200, **context)


routes = [show_bulk, submit_bulk, *(each for operation in OPERATIONS.values() for each in handlers_for(operation))]
