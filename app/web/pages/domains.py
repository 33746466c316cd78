"""Looking for a domain's DNS record at once."""

from typing import Any

from litestar import Response, post
from litestar.params import FromPath

from app.tenants.operations.domain import verification
from app.web.http import Req, form, tenant_named, tenantry_of
from app.web.respond import redirect
from app.web.security import REPAIR


@post("/tenants/{subdomain:str}/check-domain", opt=REPAIR)
async def check_domain(request: Req, subdomain: FromPath[str]) -> Response[Any]:
    engine, tenant, host = (
        tenantry_of(request).engine,
        await tenant_named(request, subdomain),
        (await form(request)).get("host"),
    )
    async with engine.db.connect() as db:
        adding = [run for run in await verification.unfinished(db, tenant.id) if run.state["host"] == host]
    why = await verification.verify(engine, adding[0]) if adding else None
    return redirect(request, f"/tenants/{tenant.subdomain}", why or "", ok=not why)


routes = [check_domain]
