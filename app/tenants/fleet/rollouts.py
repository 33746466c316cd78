"""A roll-out is a batch of repairs: previewed, then taken in waves."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from itertools import groupby
from typing import Any
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from app import parsing
from app.access.roles import Permission
from app.blueprint.model import Blueprint
from app.database.connect import advisory_lock
from app.saga.errors import Invalid, Refused
from app.saga.operating import batches
from app.saga.operating.actions import Request
from app.saga.run import Json
from app.saga.running.engine import Engine
from app.tenants import approvals, previews, records
from app.tenants.approvals import Proposal
from app.tenants.backups.stored import archives_of
from app.tenants.fleet import check_results
from app.tenants.fleet.summary import CHANGED, LEFT, REMOVED, REVERTED, FleetSummary
from app.tenants.planning.plan import Plan
from app.tenants.records import TenantRecord
from app.wording import counted, some_of

KIND = "repair"
CANARIES = 2
MOST = 10_000  # tenants in one
MOST_AT_ONCE = 50


@dataclass(frozen=True)
class Choices:
    """The options of a roll-out: its canaries, waves, concurrency and reaction to a failure."""

    canaries: Sequence[str] | int = CANARIES  # subdomains, or so many of the newest tenants
    waves_by: str = ""  # a field of the order
    first: Sequence[str] = ()  # those of its values whose waves lead; the others follow by name
    at_once: int = batches.AT_ONCE
    on_failure: str = "stop"  # or "continue"
    back_up: bool = False  # each tenant, before its migrations


@dataclass(frozen=True)
class Preview:
    """What a roll-out would do: the tenants that are behind, and their differences."""

    blueprint: str  # `Services.digest`
    behind: list[tuple[TenantRecord, list[Json]]]
    checking: int  # tenants whose checks have yet to come
    states: Counter[str]  # of all the checks
    named: Mapping[str, Sequence[sa.Row[Any]]] = field(default_factory=dict)  # see `check_results.NAMED`

    @cached_property
    def id(self) -> str:
        """Returns the preview's id, which changes with anything that would be done."""
        due = sorted((str(tenant.id), Plan.from_json(stored).safe.as_json()) for tenant, stored in self.behind)
        return previews.fingerprint(self.blueprint, due)

    @cached_property
    def changes(self) -> FleetSummary:
        summary = FleetSummary(len(self.behind))
        for tenant, stored in self.behind:
            summary.add_plan(tenant, Plan.from_json(stored))
        return summary


async def preview(engine: Engine, db: AsyncConnection) -> Preview:
    services = engine.services
    rows = await check_results.behind(db, services.digest, MOST)
    behind = [(records.as_tenant(row), row.differences) for row in rows]
    named = {group: await check_results.named(db, group) for group in check_results.NAMED}
    return Preview(services.digest, behind, await count_checking(engine, db), await check_results.counts(db), named)


def why_named(group: str, row: sa.Row[Any]) -> str:
    """Says why a preview names a tenant in one of the groups of `check_results.NAMED`."""
    return {
        "failed": "It is left out, because its latest run has failed. Retry or compensate that run first.",
        "busy": "It is left out, because a run was changing it when its check was due.",
        "deferred": " ".join(row.deferred),
        "diverged": f"It has had {some_of(row.unresolved, 5)}, which the blueprint no longer has.",
        "shielded": " ".join(row.shielded),
    }[group]


async def count_checking(engine: Engine, db: AsyncConnection) -> int:
    return await check_results.count_awaited(db, engine.services.digest, engine.services.blueprint.version)


def fields_for_waves(blueprint: Blueprint) -> dict[str, str]:
    own = {each.name: each.label for each in blueprint.fields}
    return {"cell": "Cell"} | ({"package": "Package"} if blueprint.packages else {}) | own


def parse_choices(given: Mapping[str, Any], blueprint: Blueprint) -> Choices:
    """Parses a roll-out's options from a form or from JSON. Those that are left out keep their defaults."""
    parsers: dict[str, Callable[[Any], Any]] = {
        "canaries": lambda value: _number(value, 0, MOST) if isinstance(value, int) else _subdomains(value),
        "waves_by": lambda value: value and _one_of(value, list(fields_for_waves(blueprint))),
        "first": lambda value: _names(value, ","),
        "at_once": lambda value: _number(value, 1, MOST_AT_ONCE),
        "on_failure": lambda value: _one_of(value, ["stop", "continue"]),
        "back_up": _yes_or_no,
    }
    stated = {name: value for name, value in given.items() if value is not None}
    names = [name for name in parsers if name in stated]
    values, errors = parsing.fields(names, lambda name, value: parsers[name](value), stated, "a roll-out")
    if errors:
        raise Invalid(errors)
    return Choices(**values)


def _number(value: object, least: int, most: int) -> int:
    text = parsing.code(parsing.line(value, 20))
    if not (text.isdecimal() and least <= int(text) <= most):
        raise ValueError(f"Must be a whole number from {least} to {most:,}.")
    return int(text)


def _yes_or_no(value: object) -> bool:
    if not isinstance(value, bool):
        raise ValueError("Must be true or false.")
    return value


def _one_of(value: object, known: list[str]) -> str:
    if (text := parsing.code(parsing.line(value))) not in known:
        raise ValueError(f"Must be one of: {', '.join(known)}.")
    return text


def _subdomains(value: object) -> list[str]:
    return [*map(parsing.code, _names(value, r"[\s,;]"))]


def _names(value: object, separator: str) -> list[str]:
    listed = re.split(separator, value) if isinstance(value, str) else value
    if not isinstance(listed, list) or len(listed) > MOST:
        raise ValueError(f"Must be a list of up to {MOST:,} names.")
    return list(dict.fromkeys(filter(None, map(parsing.line, listed))))


def in_waves(found: Preview, choices: Choices, blueprint: Blueprint) -> list[batches.Item]:
    """Returns the batch's items, sorted into waves. A canary that fails always stops the roll-out."""
    tenants = {tenant.subdomain: tenant for tenant, _ in found.behind}
    canaries = list(tenants)[: choices.canaries] if isinstance(choices.canaries, int) else choices.canaries
    if unknown := [name for name in canaries if name not in tenants]:
        raise Invalid({"canaries": f"A canary must be a tenant that is behind. These are not: {some_of(unknown, 5)}."})
    value_of = {name: tenant.order.flat().get(choices.waves_by) or "" for name, tenant in tenants.items()}
    values = {parsing.code(value): value for value in sorted(value_of.values(), key=lambda each: (not each, each))}
    first = [parsing.code(value) for value in choices.first]
    if first and (unknown := [value for value in choices.first if parsing.code(value) not in values]):
        known = some_of([*filter(None, values.values())]) or "no waves"
        raise Invalid({"first": f"No wave is named {some_of(unknown, 5)}. There are: {known}."})
    label = fields_for_waves(blueprint).get(choices.waves_by)
    waves = {code: f"{label}: {values[code] or 'none'}" if label else batches.OTHERS for code in (*first, *values)}
    wave_of = {name: waves[parsing.code(value_of[name])] for name in tenants} | dict.fromkeys(
        canaries, batches.CANARIES
    )
    position = {wave: number for number, wave in enumerate([batches.CANARIES, *waves.values()])}
    deferred = {row.subdomain: row.deferred for row in found.named.get("deferred", ())}
    items = [
        batches.Item(
            tenant.subdomain,
            {
                "tenant_id": str(tenant.id),
                "cell": tenant.cell,
                "differences": differences,
                "previewed": found.blueprint,
                "back_up": choices.back_up,
                "deferred": deferred.get(tenant.subdomain, []),
            },
            wave_of[tenant.subdomain],
            halts=choices.on_failure == "stop" or wave_of[tenant.subdomain] == batches.CANARIES,
        )
        for tenant, differences in found.behind
    ]
    typed = {name: number for number, name in enumerate(canaries)}
    return sorted(items, key=lambda item: (position[item.wave], typed.get(item.label, 0)))


async def start(engine: Engine, choices: Choices, request: Request, seen: str | None = None) -> UUID:
    """Starts a roll-out, and returns its batch's id. `seen` is the id of the preview that was shown."""
    if choices.back_up:
        archives_of(engine.services)
    async with approvals.transaction(engine) as tx:
        await advisory_lock(tx.db, "tenantry.roll-out")
        if other := await batches.open_one(tx.db, KIND):
            raise Refused(f"The roll-out {other.id}, by {other.actor}, has not ended. Let it finish, or stop it.")
        found = await preview(engine, tx.db)
        previews.require_current(seen, found.id)
        items = in_waves(found, choices, engine.services.blueprint)
        title = f"Roll-out to {counted(len(items), 'tenant')}"
        if items and approvals.is_needed(engine, approvals.ROLL_OUT, request):
            summary = _summary(found, items, choices)
            proposal = Proposal(approvals.ROLL_OUT, title, [Permission.REPAIR], asdict(choices), found.id, summary)
            await approvals.admit(tx, proposal, request)
        return await batches.create(tx.db, KIND, title, items, request, at_once=choices.at_once)


def _summary(found: Preview, items: Sequence[batches.Item], choices: Choices) -> list[str]:
    """Returns the preview and the choices as sentences, for a second person."""
    lines = [
        f"{heading}, in {counted(len(names), 'tenant')}: {sentence}"
        for heading in (CHANGED, REMOVED, REVERTED, LEFT)
        for sentence, names in found.changes.under(heading)
    ]
    for wave, its_items in groupby(items, lambda item: item.wave):
        lines.append(f"{wave}: {some_of([each.label for each in its_items], 20)}.")
    after_a_failure = "stops" if choices.on_failure == "stop" else "goes on"
    lines.append(f"It changes {counted(choices.at_once, 'tenant')} at a time, and {after_a_failure} after a failure.")
    return [*lines, *["Each tenant is backed up before its migrations."] * choices.back_up]
