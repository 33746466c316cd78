"""The lists of tenants and runs, and their exports."""

from collections.abc import AsyncIterator
from dataclasses import asdict, fields
from types import SimpleNamespace
from typing import Any

from litestar import Response, get

from app.database.paging import PAGE_SIZE
from app.queries import lists
from app.saga.status import RunStatus
from app.tenants import records, trial
from app.tenants.operations.registry import OPERATIONS
from app.tenants.order import LABELS
from app.tenants.spec import Stage
from app.web import export
from app.web.http import Req, query, tenantry_of
from app.web.respond import Context, live_page
from app.web.security import VIEW
from app.web.templating import link

LISTERS: dict[str, lists.Lister] = {"tenants": lists.of_tenants, "runs": lists.of_runs}


def filter_in(request: Req) -> lists.Filter:
    return lists.Filter(**{each.name: query(request, each.name) for each in fields(lists.Filter)})


async def _list(request: Req, kind: str) -> Response[Any]:
    tenantry, wanted = tenantry_of(request), filter_in(request)

    async def read() -> Context:
        async with tenantry.db.connect() as db:
            page = await LISTERS[kind](db, wanted, query(request, "after"), PAGE_SIZE)
        sagas = [saga.name for saga in tenantry.offered_sagas()]
        choices: Context = {"statuses": list(RunStatus), "stages": list(Stage), "sagas": sagas}
        choices["bulk_operations"] = [each for each in OPERATIONS.values() if each.in_bulk]
        return {"kind": kind, "page": page, "filters": asdict(wanted)} | choices

    return await live_page(request, "lists/list", read, address=link(f"/{kind}", **asdict(wanted)))


@get("/tenants", opt=VIEW)
async def tenant_list(request: Req) -> Response[Any]:
    return await _list(request, "tenants")


@get("/runs", opt=VIEW)
async def run_list(request: Req) -> Response[Any]:
    return await _list(request, "runs")


@get("/tenants.csv", opt=VIEW)
async def export_tenants(request: Req) -> Response[Any]:
    pages = lists.every(tenantry_of(request).db, lists.of_tenants_as_ordered, filter_in(request))
    labels = tenantry_of(request).blueprint.labels
    of_trials = [trial.FIELD] if query(request, "trial_ends") and trial.FIELD not in labels else []
    built_in, more = [name for name in labels if name in LABELS], [name for name in labels if name not in LABELS]

    async def flat() -> AsyncIterator[list[Any]]:
        async for rows in pages:
            typed = (dict.fromkeys(more) | records.as_tenant(row).order.flat() for row in rows)
            yield [SimpleNamespace(**row._asdict() | values) for row, values in zip(rows, typed, strict=True)]

    columns = [*built_in, "status", "created_at", "id", "run_id", "stage", *more, *of_trials]
    return export.download("tenants", columns, flat())


@get("/runs.csv", opt=VIEW)
async def export_runs(request: Req) -> Response[Any]:
    pages = lists.every(tenantry_of(request).db, lists.of_runs, filter_in(request))
    columns = ["run_id", "subject", "saga", "version", "status", "step", "created_at", "finished_at"]
    return export.download("runs", columns, pages)


routes = [tenant_list, run_list, export_tenants, export_runs]
