"""Takes a request to adopt: a dry run first, then the run. A list is a batch."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any
from uuid import UUID, uuid4

from app import parsing
from app.blueprint.fields import CELL
from app.blueprint.model import Blueprint
from app.blueprint.parts import Part
from app.cells import MAIN
from app.erp import owner_settings
from app.erp.adopted import Obstacle
from app.erp.migrating.tool import Tool
from app.keycloak import rights
from app.keycloak.base import MARK, attribute
from app.saga.errors import Invalid, Permanent, Refused, TooLarge
from app.saga.operating import batches
from app.saga.operating.actions import Request
from app.saga.run import Json, Run
from app.saga.running.engine import Engine, Tx
from app.saga.storage import audit
from app.tenants import lifecycle, records
from app.tenants.adoption.saga import AdoptionState, take_as_applied
from app.tenants.order import Order, parse_field
from app.tenants.planning.plan import Change
from app.tenants.realm_variables import too_long
from app.tenants.spec import ADOPTED_REALM, DatabaseSource, DatabaseSpec, Origin, Spec, parts_in, subdomain_for
from app.wording import counted

KIND = "adopt"
MOST = 100  # in one list
FIELDS = {
    "subdomain": "Realm",
    "company_name_en": "Company name",
    "database": "Database",
    "migrated_to": "Migrated up to",
    "owner_email": "Owner’s e-mail",
}
# Its people sign in as they did, and Tenantry knows of no invoice, company or branch.
_NOT_FOR_IT = {Part.BILLING, Part.SHARED_OWNERS, Part.COMPANY}
_REALM_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]*")


@dataclass(frozen=True)
class DryRun:
    """The result of an adoption's dry run: what prevents it, and how the tenant differs from the blueprint."""

    subdomain: str
    obstacles: list[Obstacle] = field(default_factory=list)
    differences: list[str] = field(default_factory=list)  # which the adoption itself leaves as they are
    state: Json = field(default_factory=dict, repr=False)  # for its run
    plan: list[Change] = field(default_factory=list)  # the changes behind the realm's differences


def parse(given: Mapping[str, Any], blueprint: Blueprint) -> Json:
    """Parses an adoption request. Its `subdomain` names the realm, and the tenant's subdomain is made from that."""
    typed = given.get("subdomain")
    realm = typed.strip() if isinstance(typed, str) and _REALM_NAME.fullmatch(typed.strip()) else None
    if realm:
        given = {**given, "subdomain": subdomain_for(realm)}

    def one(name: str, value: object) -> str | None:
        if name in ("database", "migrated_to"):
            if value and not blueprint.has(Part.ERP):
                raise ValueError("The blueprint has no [database].")
            return parsing.line(value, 63) or None
        return parse_field(name, value, blueprint) if value or name in ("subdomain", "company_name_en") else None

    values, errors = parsing.fields(
        [*FIELDS, *(each.name for each in blueprint.fields), *CELL], one, given, "an adoption"
    )
    if errors := errors or too_long(blueprint, values):
        raise Invalid(errors)
    return values | {"realm": realm or values["subdomain"]}


def parse_list(listed: Sequence[Mapping[str, Any]], blueprint: Blueprint) -> list[Json]:
    """Parses a list of adoption requests. Each error's key begins with the item's number in the list."""
    if len(listed) > MOST:
        raise TooLarge(f"A list may have up to {MOST} tenants.")
    requests, errors = [], dict[str, str]()
    for number, given in enumerate(listed, start=1):
        try:
            requests.append(parse(given, blueprint))
        except Invalid as error:
            errors |= {f"{number}.{name}": sentence for name, sentence in error.errors.items()}
    if errors or not requests:
        raise Invalid(errors or {"items": "Is empty."})
    return requests


async def dry_run(engine: Engine, wish: Json) -> DryRun:
    """Finds what an adoption would do and what prevents it, without changing anything."""
    name, blueprint = wish["subdomain"], engine.services.blueprint
    own = {each.name: wish[each.name] for each in blueprint.fields if wish[each.name]}
    order = Order(
        name, wish["company_name_en"], "", wish["owner_email"] or "", cell=wish.get("cell") or MAIN, own_fields=own
    )
    parts = blueprint.parts - _NOT_FOR_IT - (set() if wish["database"] else {Part.ERP})
    database = DatabaseSpec(DatabaseSource.ADOPTED if wish["database"] else DatabaseSource.NONE, wish["database"])
    realm = await _realm_name(engine, wish)
    spec = Spec(uuid4(), order, Origin.ADOPTED, database, parts, facts={} if realm == name else {ADOPTED_REALM: realm})
    state = spec.as_state() | {"migrated_to": wish["migrated_to"] or ""}
    t, found = AdoptionState(None, engine, state), DryRun(name, state=state)
    async with engine.db.connect() as db:
        if await records.is_taken(db, name):
            return DryRun(name, [Obstacle(f"There is already a tenant with the subdomain {name}.")])
        is_taken = wish["database"] and await records.is_database_taken(db, wish["database"])
    try:
        await _try_realm(t, found)
        if is_taken:
            found.obstacles.append(Obstacle(f"Database {wish['database']} belongs to a tenant already."))
        elif wish["database"]:
            await _try_database(t, blueprint.erp.core_tool, found)
    except Permanent as error:
        problem = error.problem.scrubbed(engine.secrets)
        found.obstacles.append(Obstacle(f"{problem.cause} {problem.remedy}".strip()))
    return found


async def _realm_name(engine: Engine, wish: Json) -> str:
    """Returns the realm's name as it was typed. `Acme` also stands for `acme`, unless a realm has that very name."""
    typed: str = wish.get("realm") or wish["subdomain"]
    if typed == wish["subdomain"] or typed.lower() != wish["subdomain"]:
        return typed
    try:
        found = await engine.services.in_cell(wish.get("cell")).keycloak.realm(typed).find()
    except Permanent:  # it exists, and the dry run will say which rights are missing
        return typed
    return typed.lower() if found is None else typed


async def start(engine: Engine, wish: Json, request: Request) -> Run:
    found = await dry_run(engine, wish)
    if found.obstacles:
        raise Refused(" ".join(f"{each.cause} {each.command}".strip() for each in found.obstacles))
    async with engine.transaction() as tx:
        return await _start(tx, found.state, request)


async def start_many(engine: Engine, tried: Sequence[DryRun], request: Request) -> UUID:
    """Starts a batch of adoptions, and returns its id. One that has an obstacle is listed in the batch as refused."""
    items = [(each.subdomain, {"state": each.state, "obstacles": [o.cause for o in each.obstacles]}) for each in tried]
    async with engine.db.begin() as db:
        return await batches.create(db, KIND, f"Adopt {counted(len(items), 'tenant')}", items, request)


async def start_item(tx: Tx, item: Json, request: Request) -> UUID:
    if item["obstacles"]:
        raise Refused(" ".join(item["obstacles"]))
    return (await _start(tx, item["state"], request)).id


async def _start(tx: Tx, state: Json, request: Request) -> Run:
    order = Order(**{each.name: state[each.name] for each in fields(Order)})
    database, facts = DatabaseSpec.from_state(state), {key: state[key] for key in [ADOPTED_REALM] if key in state}
    spec = Spec(UUID(state["tenant_id"]), order, Origin.ADOPTED, database, parts_in(state), facts=facts)
    if not (run := await lifecycle.create(tx, spec, records.ADOPT_TENANT, state)):
        raise Refused("Another tenant has just taken this realm or this database.")
    await audit.record(tx.db, request.actor, records.ADOPT_TENANT, run, request.reason)
    return run


async def _try_realm(t: AdoptionState, found: DryRun) -> None:
    if (realm := await t.realm.find()) is None:
        found.obstacles.append(Obstacle(f"There is no realm {t.realm_name}."))
    elif lacking := await rights.lacking(t.realm):
        command = rights.command_that_grants(t.realm_name, (await t.realm.admin.token_claims())["azp"])
        found.obstacles.append(Obstacle(f"In realm {t.realm_name}, Tenantry lacks {', '.join(lacking)}.", command))
    elif owner := attribute(realm, MARK):
        found.obstacles.append(
            Obstacle(f"Realm {t.realm_name} belongs to the tenant {owner}, according to its attribute {MARK}.")
        )
    else:
        found.state["realm_id"] = realm["id"]
        found.plan.extend((await t.import_realm()).changes)
        found.differences.extend(each.sentence for each in found.plan)


async def _try_database(t: AdoptionState, tool: Tool | None, found: DryRun) -> None:
    obstacles = await t.database.obstacles()
    found.obstacles.extend(obstacles)
    if tool and not obstacles:
        async with t.services.erp.existing(t.database.name).raw(lock_timeout="10s") as db:
            await db.execute("BEGIN")  # and never committed
            await owner_settings.act_as_owner(db)
            await take_as_applied(db, tool, t.migrated_to)
            if (standing := await tool.standing(db, "core")).lacks:
                found.differences.append(f"The core schema {standing.lacks}. {standing.obstacle}".strip())
