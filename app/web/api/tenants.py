"""Tenants."""

from dataclasses import asdict, dataclass, replace
from datetime import datetime
from typing import Any, TypeVar, cast
from uuid import UUID

from litestar import Response, get, post
from litestar.openapi import ResponseSpec
from litestar.params import FromPath, FromQuery

from app.access.roles import Permission
from app.blueprint.parts import Part
from app.queries import lists
from app.queries.progress import progress
from app.saga.status import Action, RunStatus
from app.saga.storage import run_store
from app.tenants import buyer_links, intake, records, trial
from app.tenants.operating import run_actions
from app.tenants.order import Order
from app.tenants.spec import Stage
from app.web.api import orders
from app.web.api.paging import linked, one_of, refuse_unknown
from app.web.api.runs import Accepted, accepted, operator_request
from app.web.api.spec import TEXT, errors, takes
from app.web.http import Req, json_object, query, tenant_named, tenantry_of
from app.web.security import LIST, ORDER, REPAIR, VIEW, principal_of


@dataclass(frozen=True, kw_only=True)
class Tenant(Order):
    tenant_id: UUID
    stage: str
    status: RunStatus
    progress: int
    run_id: UUID
    erp_run_id: UUID | None
    realm: str
    database: str | None
    app_url: str
    web_client_id: str | None
    mobile_client_id: str | None
    checkout_id: UUID
    invoice: str | None
    amount: str | None
    currency: str | None
    is_sandbox: bool = False
    status_url: str = ""
    trial_ends_at: datetime | None = None


@dataclass(frozen=True, kw_only=True)
class Submitted(Tenant):
    is_new: bool


T = TypeVar("T", bound=Tenant)


@dataclass
class Tenants:
    items: list[Tenant]


@post(
    "/api/tenants",
    opt=ORDER,
    responses={200: ResponseSpec(Submitted, False, "A dry run, or the same order was taken before")}
    | errors(409, 413, 422, 429),
)
async def submit_tenant(request: Req, dry_run: FromQuery[bool] = False) -> Response[Submitted]:
    """Takes an order and starts its run. Sending the same order again is safe.

    An order from a token with the role `signup` waits until its buyer has confirmed their address. The reply to that
    token, and to a dry run, has only the order, its price and its addresses.
    """
    tenantry, who = tenantry_of(request), principal_of(request)
    if not who.may(Permission.SUBMIT):
        return await orders.from_a_website(request, dry_run)
    order, wish = trial.parse_order_with_trial(await json_object(request), tenantry.blueprint)
    if dry_run:
        async with tenantry.db.connect() as db:
            is_new = await intake.check(db, tenantry.services, order, wish) is None
        return Response[Any](orders.described(tenantry.blueprint, order, wish, is_new), status_code=200)
    async with tenantry.engine.transaction() as tx:
        tenant, is_new = await intake.submit(tx, order, who.name, wish)
    reply = Submitted(**asdict(await _described(request, tenant)), is_new=is_new)
    return Response(
        _as_sent(reply), status_code=201 if is_new else 200, headers={"location": f"/api/tenants/{order.subdomain}"}
    )


@get("/api/tenants", opt=LIST, responses=errors(422))
async def list_tenants(
    request: Req,
    stage: FromQuery[str] = "",
    q: FromQuery[str] = "",
    after: FromQuery[str] = "",
    trial_ends: FromQuery[str] = "",
) -> Response[Tenants]:
    """Newest first, 50 at a time. The `Link` header leads to the next page.

    Each field of an order is a filter too, as in `?plan=trial`.
    """
    fields = tenantry_of(request).blueprint.labels.keys() - {"stage", "q", "after"}
    refuse_unknown(request, *fields)
    having = {name: query(request, name) for name in fields if query(request, name)}
    trial_ends = "" if "trial_ends" in fields else one_of(request, "trial_ends", list(lists.TRIAL_ENDS))
    wanted = lists.Filter(q=query(request, "q"), stage=one_of(request, "stage", list(Stage)), trial_ends=trial_ends)
    async with tenantry_of(request).db.connect() as db:
        page = await lists.of_tenants_as_ordered(db, wanted, query(request, "after"), having=having)
    items = [_as_sent(await _described(request, records.as_tenant(row))) for row in page.rows]
    return linked(request, Tenants(items), page)


@get("/api/tenants/{subdomain:str}", opt=VIEW, responses=errors(404))
async def get_tenant(request: Req, subdomain: FromPath[str]) -> Tenant:
    """The tenant that has this subdomain, or else the last that had it."""
    return _as_sent(await _described(request, await tenant_named(request, subdomain)))


@post(
    "/Subdomain/{subdomain:str}/retry",
    opt=REPAIR,
    status_code=202,
    operation_class=takes(reason=TEXT),
    responses=errors(404, 409, 422),
)
async def retry_tenant(request: Req, subdomain: FromPath[str]) -> Accepted:
    """Retries the tenant's latest run."""
    run_id = (await tenant_named(request, subdomain)).run_id
    await run_actions.act(tenantry_of(request).engine, run_id, Action.RETRY, await operator_request(request))
    return await accepted(request, run_id)


@post(
    ["/api/tenants/{subdomain:str}/retry-database", "/Subdomain/{subdomain:str}/retry-erp"],
    opt=REPAIR,
    status_code=202,
    operation_class=takes(reason=TEXT),
    responses=errors(404, 409, 422),
)
async def retry_erp(request: Req, subdomain: FromPath[str]) -> Accepted:
    """Asks again for the tenant's database to be set up."""
    run_id = (await tenant_named(request, subdomain)).run_id
    await run_actions.retrigger_erp(tenantry_of(request).engine, run_id, await operator_request(request))
    return await accepted(request, run_id)


def _as_sent(tenant: T) -> T:
    """Returns the tenant with the company's own fields also beside the built-in ones, as they are in an order."""
    return cast(T, asdict(tenant) | tenant.own_fields)


async def _described(request: Req, tenant: records.TenantRecord) -> Tenant:
    tenantry = tenantry_of(request)
    async with tenantry.engine.snapshot() as db:
        run = await run_store.load(db, tenant.run_id)
        first = await records.provisioning_run(db, tenant.id)
        erp = await records.erp_run(db, tenant.id)
    quote = records.quote_of(first) if first and "price" in first.state else None
    return Tenant(
        **asdict(replace(tenant.order, cell=tenant.cell)),
        tenant_id=tenant.id,
        stage=tenant.stage,
        status=run.status,
        progress=progress(run, erp),
        run_id=run.id,
        erp_run_id=erp.id if erp else None,
        realm=tenant.realm,
        database=tenant.database if Part.ERP in tenant.spec.parts else None,
        app_url=tenantry.blueprint.address(subdomain=tenant.subdomain),
        web_client_id=tenant.web_client_id,
        mobile_client_id=tenant.mobile_client_id,
        checkout_id=tenant.checkout_id,
        invoice=first.state.get("invoice_number") if first else None,
        amount=str(quote.total) if quote else None,
        currency=quote.currency if quote else None,
        is_sandbox=tenant.spec.is_sandbox,
        status_url=buyer_links.STATUS.url(tenantry.services, tenant.id),
        trial_ends_at=tenant.spec.trial_ends_at,
    )


routes = [submit_tenant, list_tenants, get_tenant, retry_tenant, retry_erp]
