"""A run, and one of its steps."""

from typing import Any
from uuid import UUID

from litestar import Response, get
from litestar.params import FromPath

from app.queries.run_details import read_situation, read_story
from app.saga.errors import NotFound
from app.web.charts import waterfall
from app.web.http import Req, tenantry_of
from app.web.respond import Context, live_page
from app.web.security import VIEW


@get("/runs/{run_id:uuid}", opt=VIEW)
async def run_page(request: Req, run_id: FromPath[UUID]) -> Response[Any]:
    engine = tenantry_of(request).engine
    run = await engine.load(run_id)

    async def read() -> Context:
        situation = await read_situation(engine, run_id)
        return {"situation": situation, "waterfall": waterfall(situation.story)}

    return await live_page(request, "runs/run", read, run.parent_id or run.id)


@get("/runs/{run_id:uuid}/steps/{name:str}", opt=VIEW)
async def step_page(request: Req, run_id: FromPath[UUID], name: FromPath[str]) -> Response[Any]:
    engine = tenantry_of(request).engine
    run = await engine.load(run_id)
    if name not in run.steps:
        raise NotFound(f"{run.saga} has no step {name[:80]!r}.")

    async def read() -> Context:
        story = await read_story(engine, run_id)
        before, after = story.state_around(name)
        return {"story": story, "step": story.steps[name], "before": before, "after": after}

    return await live_page(request, "runs/step", read, run.parent_id or run.id)


routes = [run_page, step_page]
