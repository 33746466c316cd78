"""Takes a request to migrate: a dry run first, then the run."""

import asyncio
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any
from uuid import uuid4

from app import parsing
from app.blueprint.parts import Part
from app.blueprint.realm import ADMIN_GROUP
from app.cells import MAIN
from app.erp import identities, legacy
from app.erp.server import Login
from app.saga.errors import Invalid, Permanent, Refused
from app.saga.operating.actions import Request
from app.saga.run import Json, Run
from app.saga.running.engine import Engine
from app.saga.storage import audit
from app.tenants import lifecycle, placement, records
from app.tenants.migration.plan import Plan, plan
from app.tenants.order import Order, parse_field
from app.tenants.realm_variables import too_long
from app.tenants.spec import DatabaseSource, DatabaseSpec, Origin, Spec

FIELDS = {"subdomain": "Subdomain", "company_name_en": "Company name", "database": "Database", "cell": "Cell"}


@dataclass(frozen=True)
class MigrationRequest:
    """A request to migrate a legacy tenant."""

    subdomain: str
    company_name_en: str  # by default, the first company's
    database: str
    decisions: dict[str, Json]
    cell: str = MAIN  # whose server has the database


def parse_request(engine: Engine, given: Mapping[str, Any]) -> MigrationRequest:
    parsers: dict[str, Callable[[Any], Any]] = {
        "subdomain": lambda value: parse_field("subdomain", value, engine.services.blueprint),
        "company_name_en": parsing.line,
        "database": lambda value: parsing.required(parsing.line(value)),
        "cell": lambda value: parse_field("cell", value, engine.services.blueprint) or MAIN,
        "decisions": lambda value: _decisions(value or {}),
    }
    values, errors = parsing.fields(parsers, lambda name, value: parsers[name](value), given, "a migration")
    if errors:
        raise Invalid(errors)
    return MigrationRequest(**values)


def _decisions(given: object) -> dict[str, Json]:
    if isinstance(given, dict) and all(isinstance(d, dict) and set(d) <= {"email", "name"} for d in given.values()):
        return given
    raise ValueError("Must give, for each user’s id, an object with an email, a name or both.")


async def dry_run(engine: Engine, wish: MigrationRequest) -> Plan:
    """Returns the plan of a migration, without changing anything."""
    blueprint = engine.services.blueprint
    if not (blueprint.has(Part.MIGRATION) and ADMIN_GROUP in blueprint.realm.groups):
        raise Refused(f"A migration needs a blueprint with [database], company_and_branch, and a group {ADMIN_GROUP}.")
    async with engine.db.connect() as db:
        if await records.is_taken(db, wish.subdomain):
            raise Invalid({"subdomain": f"“{wish.subdomain}” is taken."})
        if await records.is_database_taken(db, wish.database):
            raise Invalid({"database": "Belongs to a tenant already."})
    server = engine.services.in_cell(wish.cell).erp
    if await server.is_tenantrys(wish.database):
        raise Invalid({"database": "Belongs to a tenant already."})
    login = server.existing(wish.database)
    try:
        found = await legacy.read(login)
    except Permanent as error:
        raise Invalid({"database": f"Cannot be read as an ERP database. {error.problem.cause}"}) from None
    planned = await asyncio.to_thread(plan, found, wish.decisions, engine.services.blueprint.realm.groups)
    if planned.obstacles:
        return planned
    if errors := too_long(blueprint, _order(wish, planned).flat()):
        raise Invalid(errors)
    try:
        await _try_rewriting(login, found)
        return replace(planned, left=await legacy.other_columns_naming(login, found))
    except Permanent as error:
        return replace(planned, obstacles=[f"A trial of the rewrite failed. {error.problem.cause}"])


def _order(wish: MigrationRequest, planned: Plan) -> Order:
    """The first company's name is taken as it is written. Its group's name may have lost a slash or gained a number."""
    first = planned.groups[0]
    words = (first.name_en or "").split() or (first.name_ar or "").split() or [first.name]
    return Order(
        wish.subdomain, wish.company_name_en or " ".join(words)[: parsing.LONGEST_NAME], "", "", cell=wish.cell
    )


async def _try_rewriting(login: Login, found: legacy.Legacy) -> None:
    """Tries the rewrite for one user in each column, and rolls it back.

    It meets whatever rule or constraint the run would meet.
    """
    mentioned = await identities.mentions(login)
    one_each = {
        column: person
        for person in found.people
        for column in mentioned.get(identities.plain(person.identity_id or ""), ["none"])
    }
    changes = [identities.Identity(each.id, each.identity_id, str(uuid4())) for each in set(one_each.values())]
    await identities.rewrite(login, changes, trial=True)


async def start(engine: Engine, wish: MigrationRequest, request: Request) -> Run:
    planned = await dry_run(engine, wish)
    if planned.obstacles:
        raise Invalid({"database": " ".join(planned.obstacles)})
    if planned.questions:
        raise Invalid({f"decisions.{each.user_id}.{each.field}": each.problem for each in planned.questions[:100]})
    blueprint, order = engine.services.blueprint, _order(wish, planned)
    spec = Spec(uuid4(), order, Origin.MIGRATED, DatabaseSpec(DatabaseSource.LEGACY, wish.database), blueprint.parts)
    inputs = {"decisions": wish.decisions, "blueprint_version": blueprint.version}
    async with engine.transaction() as tx:
        if not await placement.choose(tx, wish.cell):
            raise Invalid({"cell": f"The cell {wish.cell} is full or closed."})
        if not (run := await lifecycle.create(tx, spec, records.MIGRATE_TENANT, inputs)):
            raise Refused("Someone else has just taken this subdomain or this database.")
        await audit.record(tx.db, request.actor, "migrate", run, request.reason)
    return run
