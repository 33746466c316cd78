"""The search that jumps to a tenant, a run or an invoice."""

from typing import Any

from litestar import Response, get

from app.queries.search import search
from app.web.http import Req, query, tenantry_of
from app.web.respond import page
from app.web.security import VIEW


@get("/search", opt=VIEW)
async def search_page(request: Req) -> Response[Any]:
    tenantry, typed = tenantry_of(request), query(request, "q")
    async with tenantry.db.connect() as db:
        found = await search(db, typed) if typed else None
    template = "search/found.html" if request.htmx.target == "found" else "search/search.html"
    return page(request, template, q=typed, found=found)


routes = [search_page]
