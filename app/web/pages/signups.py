"""The orders from the company's website that have not become tenants."""

from typing import Any

from litestar import Response, get

from app.tenants import signups
from app.web.http import Req, query, tenantry_of
from app.web.respond import page
from app.web.security import VIEW


@get("/signups", opt=VIEW)
async def signup_list(request: Req) -> Response[Any]:
    async with tenantry_of(request).db.connect() as db:
        return page(request, "tenants/signups.html", page=await signups.without_a_tenant(db, query(request, "after")))


routes = [signup_list]
