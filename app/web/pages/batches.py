"""Following a batch."""

from typing import Any
from uuid import UUID

from litestar import Response, get, post
from litestar.params import FromPath

from app.access.roles import Permission
from app.saga.operating import batches
from app.tenants.fleet import rollouts
from app.web.http import Req, query, tenantry_of
from app.web.respond import Context, live_page, page, redirect
from app.web.security import REQUEST, VIEW, principal_of, require


@get("/batches", opt=VIEW)
async def batch_list(request: Req) -> Response[Any]:
    async with tenantry_of(request).engine.snapshot() as db:
        listed = await batches.listed(db, query(request, "after"))
        results = await batches.results_of_each(db, [batch.id for batch in listed.rows])
    outcomes = {batch.id: batches.outcome_of(batch, results[batch.id]) for batch in listed.rows}
    return page(request, "batches/list.html", page=listed, outcomes=outcomes)


@get("/batches/{batch_id:uuid}", opt=VIEW)
async def batch_page(request: Req, batch_id: FromPath[UUID]) -> Response[Any]:
    chosen = query(request, "result")

    async def read() -> Context:
        async with tenantry_of(request).engine.snapshot() as db:
            batch, results = await batches.by_id(db, batch_id), await batches.results(db, batch_id)
            return {
                "batch": batch,
                "results": results,
                "status": batches.outcome_of(batch, results),
                "is_roll_out": batch.kind == rollouts.KIND,
                "page": await batches.items(db, batch_id, chosen, query(request, "after")),
                "chosen": chosen,
            }

    return await live_page(request, "batches/batch", read, personal=True)


@post([f"/batches/{{batch_id:uuid}}/{verb}" for verb in ("stop", "pause", "resume")], opt=REQUEST)
async def stop_batch(request: Req, batch_id: FromPath[UUID]) -> Response[Any]:
    """Stops, pauses or resumes a batch."""
    verb = request.url.path.rstrip("/").rpartition("/")[2]
    async with tenantry_of(request).db.begin() as db:
        if (await batches.by_id(db, batch_id)).actor != principal_of(request).name:
            require(request, Permission.REPAIR)
        await batches.steer(db, batch_id, verb, principal_of(request).name)
    return redirect(request, f"/batches/{batch_id}")


routes = [batch_list, batch_page, stop_batch]
