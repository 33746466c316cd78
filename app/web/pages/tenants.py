"""One tenant."""

from typing import Any

from litestar import Response, get
from litestar.params import FromPath

from app.queries import invoices
from app.queries.run_details import read_situation
from app.tenants import lifecycle, records
from app.web.http import Req, tenant_named, tenantry_of
from app.web.respond import Context, live_page
from app.web.security import VIEW


@get("/tenants/{subdomain:str}", opt=VIEW)
async def tenant_page(request: Req, subdomain: FromPath[str]) -> Response[Any]:
    tenantry = tenantry_of(request)
    opened = await tenant_named(request, subdomain)

    async def read() -> Context:
        async with tenantry.db.connect() as db:
            tenant = await records.by_id(db, opened.id)
            invoice = await invoices.of_tenant(db, tenant.id)
        situation = await read_situation(tenantry.engine, tenant.run_id)
        return {
            "situation": situation,
            "tenant": situation.tenant,
            "invoice": invoice,
            "stage": lifecycle.stage_of(tenant, situation.story.run),
            "busy": lifecycle.why_busy(tenant, situation.story.run),
            "inactive": lifecycle.why_not_active(tenant, situation.story.run),
            "app_url": tenantry.blueprint.address(subdomain=tenant.subdomain),
            "issuer": tenantry.services.addresses.issuer(tenant.subdomain),
        }

    return await live_page(request, "tenants/tenant", read, opened.run_id)


routes = [tenant_page]
