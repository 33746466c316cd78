"""The one entry point for operations on a tenant. Pages, the API, bulk actions and roll-outs all come through here."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from uuid import UUID

from sqlalchemy.ext.asyncio import AsyncConnection

from app import parsing
from app.access.roles import Permission, Principal, known_roles
from app.saga.errors import Forbidden, Invalid, Refused
from app.saga.operating import batches
from app.saga.operating.actions import Request
from app.saga.run import Json, Run
from app.saga.running.engine import Engine, Tx
from app.saga.status import FINAL
from app.saga.storage import audit, run_store
from app.tenants import approvals, lifecycle, previews, records
from app.tenants.approvals import Proposal
from app.tenants.operation import Field, Operation, Option, Preview
from app.tenants.records import TenantRecord
from app.wording import counted, shown


@dataclass(frozen=True)
class Confirmation:
    """What a request says to show that it is meant. Whatever it says is checked, and a person must say it all."""

    preview_id: str | None = None
    typed_subdomain: str | None = None
    is_by_a_person: bool = False


async def require_startable(db: AsyncConnection, operation: Operation, tenant: TenantRecord) -> None:
    if reason := operation.unless(tenant.spec):
        raise Refused(reason)
    if not operation.only_reads:
        await lifecycle.require_free(db, tenant, operation.stages, operation.interrupts)
    elif reason := lifecycle.why_wrong_stage(tenant, operation.stages):
        raise Refused(reason)


async def preview(engine: Engine, operation: Operation, tenant: TenantRecord, given: Json) -> Preview:
    """Returns what the operation would do with this input. It changes and stores nothing."""
    return (await _prepare(engine, operation, tenant.id, given, with_details=True))[1]


async def start(
    engine: Engine, operation: Operation, tenant: TenantRecord, given: Json, request: Request, confirmed: Confirmation
) -> Run:
    """Starts the operation's run, unless the request is not allowed or has confirmed something else."""
    return (await start_with_preview(engine, operation, tenant, given, request, confirmed))[0]


async def start_with_preview(
    engine: Engine, operation: Operation, tenant: TenantRecord, given: Json, request: Request, confirmed: Confirmation
) -> tuple[Run, Preview]:
    """Like `start`, but also returns what the run was started with."""
    require_allowed(operation, tenant, given, request, confirmed)
    if operation.keeps_reason and (errors := _missing_reason(operation, request)):
        raise Invalid(errors)
    is_shown = confirmed.preview_id is not None or approvals.is_needed(engine, operation.name, request)
    while True:  # again only if another run has started meanwhile, which has then either ended or refuses this one
        tenant, prepared = await _prepare(engine, operation, tenant.id, given, is_shown)
        previews.require_current(confirmed.preview_id, prepared.id_for(tenant))
        if prepared.obstacles:
            raise Refused(f"Nothing was done. {prepared.obstacles[0]}")
        async with approvals.transaction(engine) as tx:
            if (await lifecycle.lock(tx.db, tenant.id)).run_id == tenant.run_id:
                await approvals.admit(tx, _proposal(operation, tenant, given, prepared), request)
                run = await start_prepared(tx, operation, tenant.id, prepared, request)
                for option in _chosen(operation, given):
                    await audit.record(tx.db, request.actor, option.name.replace("_", "-"), run, request.reason)
                return run, prepared


async def start_prepared(tx: Tx, operation: Operation, tenant_id: UUID, prepared: Preview, request: Request) -> Run:
    """Starts a run that was confirmed before, such as an item of a batch, if the tenant is still free for it."""
    tenant = await lifecycle.lock(tx.db, tenant_id)
    await require_startable(tx.db, operation, tenant)
    if prepared.before_start:
        await prepared.before_start(tx)
    saga = operation.saga.name
    if prepared.start:
        return await prepared.start(tx, request)
    if operation.waits_first or operation.only_reads:
        return await lifecycle.start_waiting_run(tx, tenant, saga, prepared.inputs, request)
    return await lifecycle.start_run(tx, tenant, saga, prepared.inputs, request, prepared.version, prepared.steps)


def require_allowed(
    operation: Operation, tenant: TenantRecord, given: Json, request: Request, confirmed: Confirmation
) -> None:
    """Checks the request's roles, its reason and the subdomain that was typed."""
    chosen = _chosen(operation, given)
    _require_permissions(request, operation.permission, *(option.permission for option in chosen))
    errors = _missing_reason(operation, request) if confirmed.is_by_a_person else {}
    is_destructive = operation.is_destructive or any(option.is_destructive for option in chosen)
    is_checked = confirmed.typed_subdomain is not None or (confirmed.is_by_a_person and is_destructive)
    if is_checked and parsing.code(confirmed.typed_subdomain or "").strip() != tenant.subdomain:
        errors = {"confirm": f"Type “{tenant.subdomain}” to confirm."} | errors
    if errors:
        raise Invalid(errors)


async def preview_bulk(
    engine: Engine, operation: Operation, run_ids: list[UUID]
) -> list[tuple[TenantRecord, str | None]]:
    """Returns the tenants of these runs, each with the reason why it would be left out."""
    async with engine.snapshot() as db:
        tenant_ids = dict.fromkeys(run.tenant_id for run in await run_store.whole_runs(db, run_ids))
        found = [await records.by_id(db, each) for each in tenant_ids if each]
        latest = {run.id: run for run in await run_store.whole_runs(db, [tenant.run_id for tenant in found])}
    return [(tenant, operation.why_not(tenant, latest[tenant.run_id])) for tenant in found]


async def start_bulk(
    engine: Engine,
    operation: Operation,
    tenants: Sequence[TenantRecord],
    request: Request,
    confirmed: Confirmation,
    preview_ids: Mapping[UUID, str] | None = None,
) -> UUID:
    """Starts a batch, whose kind is the name of the operation's saga. `preview_ids` come from `bulk_preview_id`."""
    _require_permissions(request, operation.permission)
    if confirmed.is_by_a_person and (errors := _missing_reason(operation, request)):
        raise Invalid(errors)
    items = [
        (tenant.subdomain, {"tenant_id": str(tenant.id), "preview": (preview_ids or {}).get(tenant.id)})
        for tenant in tenants
    ]
    title = operation.title.format(counted(len(items), "tenant"))
    async with approvals.transaction(engine) as tx:
        if tenants:
            await approvals.admit(tx, _bulk_proposal(operation, title, tenants, preview_ids or {}), request)
        return await batches.create(tx.db, operation.saga.name, title, items, request)


def bulk_preview_id(tenant: TenantRecord) -> str:
    """Returns the id of a tenant's line in the preview of a bulk action, which shows no details."""
    return Preview().id_for(tenant)


async def start_bulk_item(operation: Operation, tx: Tx, item: Json, request: Request) -> UUID:
    tenant = await lifecycle.lock(tx.db, UUID(item["tenant_id"]))
    await require_startable(tx.db, operation, tenant)
    previews.require_current(item.get("preview"), bulk_preview_id(tenant))
    return (await start_prepared(tx, operation, tenant.id, Preview(), request)).id


def _proposal(operation: Operation, tenant: TenantRecord, given: Json, prepared: Preview) -> Proposal:
    chosen = _chosen(operation, given)
    summary = [*(prepared.summary or [operation.description]), *(f"Chosen: {each.label}." for each in chosen)]
    return Proposal(
        operation.name,
        operation.title.format(tenant.subdomain),
        [operation.permission, *(each.permission for each in chosen)],
        {"given": given},
        prepared.id_for(tenant),
        summary,
        tenant,
        {"plan": prepared.plan.as_json(), "consequences": [*map(vars, prepared.consequences)]},
    )


def _bulk_proposal(
    operation: Operation, title: str, tenants: Sequence[TenantRecord], preview_ids: Mapping[UUID, str]
) -> Proposal:
    """The request lapses if any of the tenants changes."""
    seen = {str(each.id): preview_ids.get(each.id) or bulk_preview_id(each) for each in tenants}
    summary = [operation.description, f"The tenants are: {', '.join(each.subdomain for each in tenants)}."]
    preview_id = previews.fingerprint([bulk_preview_id(each) for each in tenants])
    return Proposal(operation.name, title, [operation.permission], {"previews": seen}, preview_id, summary)


async def _prepare(
    engine: Engine, operation: Operation, tenant_id: UUID, given: Json, with_details: bool
) -> tuple[TenantRecord, Preview]:
    async with engine.snapshot() as db:
        tenant = await records.by_id(db, tenant_id)
        await require_startable(db, operation, tenant)
        latest = await run_store.load(db, tenant.run_id)
    fields = operation.fields_for(engine.services.blueprint, tenant)
    if operation.prepare:
        prepared = await operation.prepare(engine, tenant, given)
    else:
        prepared = _prepare_as_declared(operation, fields, given)
    if latest.status not in FINAL and not operation.only_reads:
        prepared = replace(prepared, summary=[*prepared.summary, lifecycle.abandonment_notice(engine, latest)])
    # An operation's own page shows one preview, and offers the options as buttons beside it.
    chosen = [] if operation.own_page else _chosen(operation, given)
    typed = {each.name: given[each.name] for each in fields if each.name in given}
    prepared = replace(prepared, given=typed | {option.name: True for option in chosen})
    if with_details and operation.add_details:
        prepared = await operation.add_details(engine, tenant, prepared)
    return tenant, prepared


def _prepare_as_declared(operation: Operation, fields: Sequence[Field], given: Json) -> Preview:
    by_name, chosen = {each.name: each for each in fields}, _chosen(operation, given)
    typed = {name: given.get(name) for name in by_name}
    values, errors = parsing.fields(by_name, lambda name, value: _parse(by_name[name], value), typed, operation.name)
    if errors:
        raise Invalid(errors)
    lines = [f"{by_name[name].label}: {shown(value)}." for name, value in values.items() if value]
    summary = [operation.description, *lines, *(f"{option.label}." for option in chosen)]
    return Preview(summary, inputs=values | {option.name: option in chosen for option in operation.options})


def _parse(field: Field, value: object) -> str | None:
    text = parsing.required(parsing.line(value)) if field.required else parsing.line(value)
    if text and field.choices is not None and text not in field.choices:
        raise ValueError(f"Must be one of: {', '.join(field.choices)}.")
    return text or None


def _chosen(operation: Operation, given: Json) -> list[Option]:
    names = [option.name for option in operation.options]
    if errors := {name: "Must be true or false." for name in names if not isinstance(given.get(name, False), bool)}:
        raise Invalid(errors)
    return [option for option in operation.options if given.get(option.name)]


def _require_permissions(request: Request, *permissions: Permission) -> None:
    """A request without roles comes from Tenantry itself, or from a program that runs inside it."""
    for permission in permissions if request.roles is not None else ():
        if reason := Principal(request.actor, known_roles(request.roles or ())).why_not(permission):
            raise Forbidden(reason)


def _missing_reason(operation: Operation, request: Request) -> dict[str, str]:
    return {"reason": "Is required."} if operation.needs_reason and not request.reason else {}
