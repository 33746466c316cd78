"""The audit log."""

from typing import Any

from litestar import Response, get

from app.saga.storage import audit
from app.web.http import Req, query, tenantry_of
from app.web.respond import page
from app.web.security import VIEW


@get("/audit", opt=VIEW)
async def audit_log(request: Req) -> Response[Any]:
    async with tenantry_of(request).db.connect() as db:
        found = await audit.search(db, query(request, "q"), query(request, "after"))
    return page(request, "audit.html", page=found, q=query(request, "q"))


routes = [audit_log]
