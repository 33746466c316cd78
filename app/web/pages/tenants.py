"""One tenant."""

from typing import Any

from litestar import Response, get
from litestar.params import FromPath

from app.tenants import invoices, records
from app.tenants.story import read_situation
from app.web.http import Req, tenantry_of
from app.web.respond import Context, live_page
from app.web.security import VIEW


@get("/tenants/{subdomain:str}", opt=VIEW)
async def tenant_page(request: Req, subdomain: FromPath[str]) -> Response[Any]:
    tenantry = tenantry_of(request)
    async with tenantry.db.connect() as db:
        opened = await records.by_subdomain(db, subdomain)

    async def read() -> Context:
        async with tenantry.db.connect() as db:
            tenant = await records.find(db, id=opened.id) or opened
            invoice = await invoices.of_tenant(db, tenant.id)
        situation = await read_situation(tenantry.engine, tenant.run_id)
        return {
            "situation": situation,
            "tenant": situation.tenant,
            "invoice": invoice,
            "app_url": tenantry.blueprint.address(subdomain=tenant.subdomain),
            "issuer": tenantry.services.addresses.issuer(tenant.subdomain),
        }

    return await live_page(request, "tenants/tenant", read, opened.run_id)


routes = [tenant_page]
