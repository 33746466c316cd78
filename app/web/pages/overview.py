"""The overview."""

from typing import Any

from litestar import Response, get

from app.queries.overview import SPANS, read_overview
from app.web.charts import axis_top
from app.web.http import Req, query, tenantry_of
from app.web.respond import Context, live_page
from app.web.security import VIEW


@get("/", opt=VIEW)
async def overview(request: Req) -> Response[Any]:
    span = query(request, "span") if query(request, "span") in SPANS else "day"

    async def read() -> Context:
        found = await read_overview(tenantry_of(request).engine, span)
        top = axis_top(max(bucket.completed + bucket.failed for bucket in found.buckets))
        return {"overview": found, "span": span, "top": top}

    return await live_page(request, "overview/overview", read)


routes = [overview]
