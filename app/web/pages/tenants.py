"""One tenant."""

from typing import Any

from litestar import Response, get
from litestar.params import FromPath

from app.queries.tenant_home import read_home
from app.tenants import buyer_links
from app.tenants.operations.registry import OPERATIONS
from app.web.http import Req, tenant_named, tenantry_of
from app.web.respond import Context, live_page
from app.web.security import VIEW


@get("/tenants/{subdomain:str}", opt=VIEW)
async def tenant_page(request: Req, subdomain: FromPath[str]) -> Response[Any]:
    tenantry = tenantry_of(request)
    opened = await tenant_named(request, subdomain)

    async def read() -> Context:
        home = await read_home(tenantry.engine, opened.id)
        assert home.copies
        beside = [*(run for run, _ in home.adding_domains), *home.copies.backing_up, *home.copies.former_copies]
        return {
            "home": home,
            "tenant": home.tenant,
            "packages": tenantry.blueprint.packages,
            "app_url": tenantry.blueprint.address(subdomain=home.tenant.subdomain),
            "status_url": buyer_links.STATUS.url(tenantry.services, opened.id),
            "issuer": home.issuer,
            "operations": OPERATIONS,
            "watched": [home.latest.id, *(run.id for run in beside)],
        }

    return await live_page(request, "tenants/tenant", read, opened.id)


routes = [tenant_page]
