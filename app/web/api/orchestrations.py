"""Sagas that are given as data. These routes speak camelCase, as DO/UNDO workers do."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any
from uuid import UUID, uuid4

from litestar import Response, get, post
from litestar.openapi.spec import OpenAPIType, Schema
from litestar.params import FromPath, FromQuery

from app import parsing
from app.orchestration import document, statuses
from app.orchestration.scope import RESULT
from app.queries import lists
from app.queries.run_details import read_story
from app.saga.errors import Invalid
from app.saga.run import Run
from app.saga.status import Direction
from app.saga.storage import audit
from app.saga.storage.json_limits import storable
from app.web.api.spec import OBJECT, TEXT, errors, takes
from app.web.http import Req, json_object, query, tenantry_of
from app.web.security import ADMINISTER, SUBMIT, VIEW, principal_of
from app.web.templating import link


@dataclass
class Registered:
    orchestrationName: str
    version: int
    isNew: bool
    warnings: list[str] = field(default_factory=list)


@dataclass
class Executed:
    flowId: UUID
    isNew: bool


@dataclass
class Flow:
    flowId: UUID
    orchName: str
    sagaId: str
    version: int
    status: str
    errorMessage: str | None
    startedAt: datetime
    completedAt: datetime | None
    notes: list[str] = field(default_factory=list, kw_only=True)  # such as what an undo could not take back


@dataclass
class FlowStep:
    stepName: str
    status: str
    retryCount: int
    undoRetryCount: int
    errorMessage: str | None
    result: Any


@dataclass
class Details(Flow):
    steps: list[FlowStep]


_STEP = Schema(
    type=OpenAPIType.OBJECT,
    properties={"stepName": TEXT, "seq": Schema(type=OpenAPIType.INTEGER)},
    required=["stepName"],
)


@post(
    "/api/orchestrations",
    opt=ADMINISTER,
    operation_class=takes(
        ("orchestrationName", "steps"), orchestrationName=TEXT, steps=Schema(type=OpenAPIType.ARRAY, items=_STEP)
    ),
    responses=errors(413, 422),
)
async def register(request: Req) -> Response[Registered]:
    """Registers a definition in JSON or TOML. A changed one makes a new version; the same again answers 200."""
    definition = document.parse(await request.body())
    version, is_new = await tenantry_of(request).catalog.register(definition, principal_of(request).name)
    registered = Registered(definition.orchestration_name, version, is_new, definition.warnings)
    return Response(registered, status_code=201 if is_new else 200)


@post(
    "/api/orchestrations/execute",
    opt=SUBMIT,
    operation_class=takes(("orchestrationName",), orchestrationName=TEXT, payload=OBJECT, sagaId=TEXT),
    responses=errors(404, 413, 422),
)
async def execute(request: Req) -> Response[Executed]:
    """Starts a saga, once for each `sagaId`."""
    tenantry, given = tenantry_of(request), storable(await json_object(request))
    name = parsing.field("orchestrationName", lambda value: parsing.required(parsing.line(value)), given)
    saga_id, payload = parsing.field("sagaId", parsing.line, given), given.get("payload") or {}
    if not isinstance(payload, dict):
        raise Invalid({"payload": "Must be an object."})
    async with tenantry.engine.transaction() as tx:
        run, is_new = await tenantry.catalog.start(tx, name, saga_id or str(uuid4()), payload)
        if is_new:
            await audit.record(tx.db, principal_of(request).name, "execute", run)
    return Response(Executed(run.id, is_new), status_code=201 if is_new else 200)


@get("/api/orchestrations/history", opt=VIEW, responses=errors(422))
async def history(
    request: Req, orchName: FromQuery[str] = "", status: FromQuery[str] = "", after: FromQuery[str] = ""
) -> Response[list[Flow]]:
    """Newest first, 50 at a time. The `Link` header leads to the next page."""
    wanted = status.upper()
    if wanted and wanted not in statuses.OF_RUNS:
        raise Invalid({"status": f"Must be one of: {', '.join(statuses.OF_RUNS)}."})
    async with tenantry_of(request).db.connect() as db:
        page = await lists.of_saga(db, query(request, "orchName"), statuses.condition(wanted), query(request, "after"))
    more = {"link": f'<{link(request.url.path, orchName=orchName, status=status, after=page.next)}>; rel="next"'}
    return Response([_flow(run) for run in page.rows], headers=more if page.next else {})


@get("/api/orchestrations/details/{flow_id:uuid}", opt=VIEW, responses=errors(404))
async def details(request: Req, flow_id: FromPath[UUID]) -> Details:
    """A run with its steps."""
    story = await read_story(tenantry_of(request).engine, flow_id)
    steps = [
        FlowStep(
            step.name,
            statuses.of_step(step.now, step.attempts),
            statuses.retries(step.attempts, Direction.DO),
            statuses.retries(step.attempts, Direction.UNDO),
            problem.cause if (problem := step.now.problem or step.now.error) else None,
            story.run.state.get(RESULT + step.name),
        )
        for step in story.steps.values()
    ]
    return Details(**vars(_flow(story.run)), steps=steps)


def _flow(run: Run) -> Flow:
    error = run.problem.cause if run.problem else None
    status = statuses.of_run(run)
    return Flow(run.id, run.saga, run.key, run.version, status, error, run.created_at, run.finished_at, notes=run.notes)


routes = [register, execute, history, details]
