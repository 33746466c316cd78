"""Cells and roll-outs."""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from datetime import datetime
from time import monotonic
from typing import Annotated, Any, TypeVar
from uuid import UUID

import sqlalchemy as sa
from litestar import Response, get, post
from litestar.openapi.spec import OpenAPIType, Schema
from litestar.params import FromPath, FromQuery, QueryParameter

from app import parsing
from app.saga.errors import NotFound, Refused
from app.saga.operating import batches
from app.saga.resource import Risk
from app.tenants import placement
from app.tenants.fleet import rollouts, summary
from app.tenants.planning.plan import ChangeAction
from app.web.api.paging import linked, refuse_unknown
from app.web.api.runs import operator_request
from app.web.api.spec import TEXT, errors, takes
from app.web.http import Req, json_object, query, tenantry_of
from app.web.security import REPAIR, VIEW
from app.wording import counted

T = TypeVar("T")
Wait = Annotated[int, QueryParameter(ge=0, le=300, description="Seconds")]
LOOK_EVERY = 0.5
MOST_NAMED = 20

_NAMES = Schema(type=OpenAPIType.ARRAY, items=TEXT)
_NUMBER = Schema(type=OpenAPIType.INTEGER)


@dataclass
class Cell:
    name: str
    open: bool
    capacity: int | None
    tenants: int


@dataclass
class Cells:
    items: list[Cell]
    waiting: int


@dataclass
class Change:
    sentence: str
    tenants: int
    some: list[str]
    resource: str = ""  # its key
    action: ChangeAction | None = None
    risk: Risk | None = None
    example_from: str | None = None  # the tenant whose names `sentence` and `resource` have, if each has its own


@dataclass
class NamedTenant:
    subdomain: str
    sentence: str
    run_id: UUID  # of its latest run


@dataclass
class Preview:
    preview: str
    blueprint_version: str
    tenants: int
    checking: int
    unreadable: int
    for_a_person: int  # includes `failed` and `busy`
    changes: list[Change]
    removals: list[Change]
    left_to_a_person: list[Change]
    reverts: list[Change] = field(default_factory=list)  # of what was changed by hand
    failed: list[NamedTenant] = field(default_factory=list)  # left out, because their latest run has failed
    busy: list[NamedTenant] = field(default_factory=list)  # left out, because a run kept them from being checked
    deferred: list[NamedTenant] = field(default_factory=list)  # suspended, so their migrations wait
    diverged: list[NamedTenant] = field(default_factory=list)  # they have had migrations that the blueprint lacks
    shielded: list[NamedTenant] = field(default_factory=list)  # an override holds off a change of the blueprint


@dataclass
class RollOut:
    id: UUID
    status: str
    ended: bool
    stopped: str | None
    results: dict[str, int]
    outcome: str = ""  # the status that the console shows
    actor: str = ""
    reason: str = ""
    created_at: datetime | None = None
    finished_at: datetime | None = None

    @classmethod
    def of(cls, batch: sa.Row[Any], results: Counter[str]) -> "RollOut":
        status, outcome = batches.status_of(batch, results), batches.outcome_of(batch, results)
        started = batch.actor, batch.reason, batch.created_at, batch.finished_at
        return cls(batch.id, status, bool(batch.finished_at), batch.stopped, dict(results), outcome, *started)


@dataclass
class RollOuts:
    items: list[RollOut]


@get("/api/cells", opt=VIEW, responses=errors())
async def list_cells(request: Req) -> Cells:
    """How full each is, and how many orders wait for room."""
    async with tenantry_of(request).engine.snapshot() as db:
        fills, waiting = (
            await placement.fills(db, tenantry_of(request).services.cells),
            await placement.count_waiting(db),
        )
    return Cells([Cell(f.cell.name, f.cell.settings.open, f.cell.settings.capacity, f.tenants) for f in fills], waiting)


@get("/api/roll-outs/preview", opt=VIEW, responses=errors(422))
async def preview_roll_out(request: Req, wait: Wait = 0) -> Preview:
    """What a roll-out would do. It waits up to `wait` seconds for `checking` to be 0."""
    await _waited(lambda: _checking(request), lambda checking: not checking, wait)
    async with tenantry_of(request).engine.snapshot() as db:
        found = await rollouts.preview(tenantry_of(request).engine, db)
    changes, removals, left, reverts = (
        _changes(found.changes, each) for each in (summary.CHANGED, summary.REMOVED, summary.LEFT, summary.REVERTED)
    )
    for_a_person = found.states["for_a_person"] + len(found.named["failed"]) + len(found.named["busy"])
    return Preview(
        found.id,
        tenantry_of(request).blueprint.version,
        len(found.behind),
        found.checking,
        found.states["unreadable"],
        for_a_person,
        changes,
        removals,
        left,
        reverts,
        **{
            group: [NamedTenant(row.subdomain, rollouts.why_named(group, row), row.run_id) for row in rows]
            for group, rows in found.named.items()
        },
    )


@get("/api/roll-outs", opt=VIEW, responses=errors(422))
async def list_roll_outs(request: Req, after: FromQuery[str] = "") -> Response[RollOuts]:
    """Newest first, 50 at a time."""
    refuse_unknown(request)
    async with tenantry_of(request).engine.snapshot() as db:
        page = await batches.listed(db, query(request, "after"), rollouts.KIND)
        results = await batches.results_of_each(db, [batch.id for batch in page.rows])
    return linked(request, RollOuts([RollOut.of(batch, results[batch.id]) for batch in page.rows]), page)


@post(
    "/api/roll-outs",
    opt=REPAIR,
    status_code=202,
    operation_class=takes(
        ("preview",),
        **dict.fromkeys(("preview", "waves_by", "on_failure", "reason"), TEXT),
        canaries=Schema(one_of=[_NAMES, _NUMBER]),
        first=_NAMES,
        at_once=_NUMBER,
        back_up=Schema(type=OpenAPIType.BOOLEAN),
    ),
    responses=errors(409, 422),
)
async def start_roll_out(request: Req) -> RollOut:
    """Starts what was previewed, once every check is in."""
    tenantry, given = tenantry_of(request), await json_object(request)
    seen = parsing.field("preview", lambda value: parsing.required(parsing.line(value)), given)
    chosen = {name: value for name, value in given.items() if name not in ("preview", "reason")}
    choices, asked = rollouts.parse_choices(chosen, tenantry.blueprint), await operator_request(request)
    if checking := await _checking(request):
        waiting = counted(checking, "tenant")
        raise Refused(f"Tenantry has yet to check {waiting}. Request the preview with ?wait=300 to wait for that.")
    return await _described(request, await rollouts.start(tenantry.engine, choices, asked, seen))


@get("/api/roll-outs/{roll_out_id:uuid}", opt=VIEW, responses=errors(404, 422))
async def get_roll_out(request: Req, roll_out_id: FromPath[UUID], wait: Wait = 0) -> RollOut:
    """It waits up to `wait` seconds for the end. `status` is `completed` only if every tenant's run is."""
    return await _waited(lambda: _described(request, roll_out_id), lambda found: found.ended, wait)


@post("/api/roll-outs/{roll_out_id:uuid}/{verb:str}", opt=REPAIR, status_code=202, responses=errors(404, 409))
async def steer_roll_out(request: Req, roll_out_id: FromPath[UUID], verb: FromPath[str]) -> RollOut:
    """`pause`, `resume` or `stop`. Runs that have begun go on."""
    await _described(request, roll_out_id)
    asked = await operator_request(request)
    async with tenantry_of(request).db.begin() as db:
        await batches.steer(db, roll_out_id, verb, asked.actor)
    return await _described(request, roll_out_id)


def _changes(found: summary.FleetSummary, heading: str) -> list[Change]:
    listed = []
    for sentence, names in found.under(heading):
        change, example = found.changes[heading, sentence], found.example_in(heading, sentence, names)
        listed.append(
            Change(sentence, len(names), names[:MOST_NAMED], change.resource, change.action, change.risk, example)
        )
    return listed


async def _checking(request: Req) -> int:
    async with tenantry_of(request).db.connect() as db:
        return await rollouts.count_checking(tenantry_of(request).engine, db)


async def _described(request: Req, batch_id: UUID) -> RollOut:
    async with tenantry_of(request).engine.snapshot() as db:
        batch, results = await batches.by_id(db, batch_id), await batches.results(db, batch_id)
    if batch.kind != rollouts.KIND:
        raise NotFound("There is no such roll-out.")
    return RollOut.of(batch, results)


async def _waited(read: Callable[[], Awaitable[T]], is_final: Callable[[T], bool], seconds: float) -> T:
    deadline = monotonic() + seconds
    while not is_final(found := await read()) and monotonic() < deadline:
        await asyncio.sleep(LOOK_EVERY)
    return found


routes = [list_cells, list_roll_outs, preview_roll_out, start_roll_out, get_roll_out, steer_roll_out]
