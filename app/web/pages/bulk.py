"""One action on many runs: the preview, and its confirmation."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any
from uuid import UUID

from litestar import Response, get, post
from litestar.params import FromPath

from app.saga.errors import Invalid, NotFound
from app.saga.status import Action
from app.tenants.operating import bulk
from app.web.http import Req, form, query, reason_in, require_typed, tenantry_of
from app.web.pages.lists import LISTERS, filter_in
from app.web.respond import page, redirect
from app.web.security import REPAIR, asked_by, principal_of


@get("/bulk/{name:str}", opt=REPAIR)
async def preview(request: Req, name: FromPath[str]) -> Response[Any]:
    return await _preview(request, _action(name), await chosen_runs(request), {}, {})


async def chosen_runs(request: Req) -> list[UUID]:
    """Returns the ids of the ticked runs or, with `all`, of those that match the filter."""
    if not query(request, "all"):
        return run_ids_in(request.query_params.getall("run", []))
    lister = LISTERS.get(query(request, "list"), LISTERS["runs"])
    async with tenantry_of(request).db.connect() as db:
        return [row.run_id for row in (await lister(db, filter_in(request), "", bulk.MOST_RUNS)).rows]


@post("/bulk/{name:str}", opt=REPAIR)
async def confirm(request: Req, name: FromPath[str]) -> Response[Any]:
    """Acts on the runs that the preview listed, not on whatever matches by now."""
    engine, action, values = tenantry_of(request).engine, _action(name), await form(request)
    run_ids = run_ids_in(values.getall("run", []))
    try:
        asked = asked_by(request, reason_in(values))
        if action is Action.COMPENSATE:
            require_typed(values, f"compensate {len(run_ids)}")
    except Invalid as error:
        return await _preview(request, action, run_ids, values, error.errors)
    lines = await bulk.preview(engine, action, run_ids)
    stamps = {line.run.id: values.get(f"stamp-{line.run.id}", line.stamp)[:200].replace("\0", "") for line in lines}
    return redirect(
        request, f"/batches/{await bulk.start(engine, action, [line.run for line in lines], asked, stamps)}"
    )


async def _preview(
    request: Req, action: Action, run_ids: list[UUID], values: Mapping[str, str], errors: Mapping[str, str]
) -> Response[Any]:
    lines = await bulk.preview(tenantry_of(request).engine, action, run_ids, principal_of(request).roles)
    context = {"action": action, "lines": lines, "values": values, "errors": errors, "most": bulk.MOST_RUNS}
    return page(request, "batches/preview.html", 422 if errors else 200, **context)


def _action(name: str) -> Action:
    if name not in bulk.ACTIONS:
        raise NotFound("There is no such bulk action.")
    return Action(name)


def run_ids_in(given: list[str]) -> list[UUID]:
    if len(given) > bulk.MOST_RUNS:
        raise Invalid({"run": f"At most {bulk.MOST_RUNS:,} runs at a time."})
    with suppress(ValueError):
        return list(dict.fromkeys(map(UUID, given)))
    raise Invalid({"run": "Is not a run’s id."})


routes = [preview, confirm]
