"""Runs, and what operators do to them."""

from dataclasses import dataclass, field
from datetime import datetime
from uuid import UUID

from litestar import Response, get, post
from litestar.handlers import HTTPRouteHandler
from litestar.params import FromPath, FromQuery

from app.queries import lists
from app.queries.progress import progress
from app.queries.run_details import StepStory, read_story
from app.saga import run as runs
from app.saga.errors import Invalid, Problem
from app.saga.operating.actions import Request
from app.saga.resource import Consequence
from app.saga.running import undo_plan
from app.saga.status import Action, Direction, Ending, RunStatus, StepStatus
from app.saga.storage import run_store
from app.saga.storage.json_limits import storable
from app.tenants.operating import run_actions
from app.web.api.paging import linked, one_of, refuse_unknown
from app.web.api.spec import OBJECT, TEXT, errors, takes
from app.web.http import Req, json_object, query, reason_in, tenantry_of
from app.web.security import REPAIR, VIEW, asked_by


@dataclass
class Call:
    system: str
    request: str
    status: int | str | None  # null where no answer came
    seconds: float
    reply: str  # of a refusal
    output: str = ""  # the end of a command's


@dataclass
class Attempt:
    action: Direction
    started_at: datetime
    finished_at: datetime | None
    outcome: Ending | None
    error: str | None
    calls: list[Call] = field(default_factory=list)
    effects: dict[str, str] = field(default_factory=dict)


@dataclass
class Step:
    name: str
    title: str
    status: StepStatus
    next_attempt_at: datetime | None
    done: int | None  # inside a long step
    total: int | None
    attempts: list[Attempt]


@dataclass
class RunSummary:
    id: UUID
    saga: str
    version: int
    subject: str
    parent_id: UUID | None
    status: RunStatus
    progress: int
    error: str | None
    remedy: str | None
    blocked_on: str | None
    created_at: datetime
    finished_at: datetime | None
    notes: list[str] = field(default_factory=list, kw_only=True)  # what it has left to a person
    tenant_id: UUID | None = field(default=None, kw_only=True)


@dataclass
class Run(RunSummary):
    steps: list[Step]


@dataclass
class Runs:
    items: list[RunSummary]


@dataclass
class Accepted:
    id: UUID
    status: RunStatus


@dataclass
class Plan:
    remove: list[Consequence]
    keep: list[Consequence]
    irreversible: list[Consequence]

    @classmethod
    def of(cls, lines: list[Consequence]) -> "Plan":
        return cls(*undo_plan.by_fate(lines).values())


@get("/api/runs/{run_id:uuid}", opt=VIEW, responses=errors(404))
async def get_run(request: Req, run_id: FromPath[UUID]) -> Run:
    """A run with every attempt of every step."""
    story = await read_story(tenantry_of(request).engine, run_id)
    return Run(**vars(_summary(story.run, story.progress)), steps=[_step(step) for step in story.steps.values()])


@get("/api/runs", opt=VIEW, responses=errors(422))
async def list_runs(
    request: Req,
    status: FromQuery[str] = "",
    saga: FromQuery[str] = "",
    q: FromQuery[str] = "",
    after: FromQuery[str] = "",
    tenant_id: FromQuery[UUID | None] = None,
) -> Response[Runs]:
    """Newest first, 50 at a time. The `Link` header leads to the next page."""
    refuse_unknown(request)
    statuses = [*RunStatus, lists.ATTENTION]
    wanted = lists.Filter(
        query(request, "q"), one_of(request, "status", statuses), query(request, "saga"), tenant_id=str(tenant_id or "")
    )
    async with tenantry_of(request).engine.snapshot() as db:
        page, items = await lists.of_runs(db, wanted, query(request, "after")), []
        for run in reversed(await run_store.whole_runs(db, [row.run_id for row in page.rows])):
            children = [] if run.status is RunStatus.COMPLETED else await run_store.children(db, run.id)
            items.append(_summary(run, progress(run, *children[:1])))
    return linked(request, Runs(items), page)


def _summary(run: runs.Run, percent: int) -> RunSummary:
    return RunSummary(
        id=run.id,
        saga=run.saga,
        version=run.version,
        subject=run.subject,
        parent_id=run.parent_id,
        status=run.status,
        progress=percent,
        error=_cause(run.problem),
        remedy=run.problem.remedy if run.problem else None,
        blocked_on=run.current.blocked_on,
        created_at=run.created_at,
        finished_at=run.finished_at,
        notes=run.notes,
        tenant_id=run.tenant_id,
    )


@get("/api/runs/{run_id:uuid}/compensation-plan", opt=VIEW, responses=errors(404, 409, 503))
async def get_compensation_plan(request: Req, run_id: FromPath[UUID]) -> Plan:
    """What an undo would remove, keep and be unable to take back. It looks at the real systems."""
    engine = tenantry_of(request).engine
    lines = await undo_plan.plan(engine, await engine.load(run_id))
    return Plan.of(lines)


def _action_route(action: Action, description: str) -> HTTPRouteHandler:
    async def act(request: Req, run_id: FromPath[UUID]) -> Accepted:
        await run_actions.act(tenantry_of(request).engine, run_id, action, await operator_request(request))
        return await accepted(request, run_id)

    return post(
        f"/api/runs/{{run_id:uuid}}/{action}",
        opt=REPAIR,
        status_code=202,
        summary=f"{action.title().replace('-', '')}Run",
        description=description,
        operation_class=takes(reason=TEXT),
        responses=errors(404, 409, 422),
    )(act)


@post(
    "/api/runs/{run_id:uuid}/correct",
    opt=REPAIR,
    status_code=202,
    operation_class=takes(("input",), input=OBJECT, reason=TEXT),
    responses=errors(404, 409, 422),
)
async def correct_run(request: Req, run_id: FromPath[UUID]) -> Accepted:
    """Changes inputs that no step has acted on, and retries."""
    given = (await json_object(request)).get("input")
    if not isinstance(given, dict):
        raise Invalid({"input": "Must be an object with the values to change."})
    await run_actions.correct(
        tenantry_of(request).engine, run_id, storable(given, "input"), await operator_request(request)
    )
    return await accepted(request, run_id)


@post(
    "/api/runs/{run_id:uuid}/signals/{name:str}",
    opt=REPAIR,
    status_code=202,
    operation_class=takes(),
    responses=errors(404, 409, 413, 422),
)
async def send_signal(request: Req, run_id: FromPath[UUID], name: FromPath[str]) -> Accepted:
    """Delivers a signal with this body. It counts even if the run has not begun to wait for it."""
    payload = storable(await json_object(request))
    reason = reason_in(payload) if isinstance(payload.get("reason"), str) else ""
    await run_actions.signal(tenantry_of(request).engine, run_id, name, payload, asked_by(request, reason))
    return await accepted(request, run_id)


async def operator_request(request: Req) -> Request:
    return asked_by(request, reason_in(await json_object(request)))


async def accepted(request: Req, run_id: UUID) -> Accepted:
    return Accepted(run_id, (await tenantry_of(request).engine.load(run_id)).status)


def _step(step: StepStory) -> Step:
    attempts = [
        Attempt(
            a.action,
            a.started_at,
            a.finished_at,
            a.ending,
            _cause(a.error),
            [Call(**each) for each in a.calls],
            a.effects,
        )
        for a in step.attempts
    ]
    backoff = step.now.not_before if step.now.tries and not step.now.blocked_on else None
    done, total = step.now.progress or (None, None)
    return Step(step.name, step.title, step.now.status, backoff, done, total, attempts)


def _cause(problem: Problem | None) -> str | None:
    return problem.cause if problem else None


routes = [
    list_runs,
    get_run,
    get_compensation_plan,
    _action_route(Action.RETRY, "Goes on from the failed step, or ends a backoff now."),
    _action_route(Action.PAUSE, "Starts no further step. One that is in flight ends first."),
    _action_route(Action.RESUME, "Ends a pause."),
    _action_route(Action.SKIP, "Skips the failed step, if it is optional."),
    _action_route(Action.COMPENSATE, "Undoes what the run has done, last step first."),
    _action_route(Action.ABANDON, "Ends the run and leaves everything as it is."),
    _action_route(Action.MARK_UNDONE, "Says that a person has done what a failed undo could not. The undo goes on."),
    correct_run,
    send_signal,
]
