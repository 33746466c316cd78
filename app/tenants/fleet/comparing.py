"""Compares three sides: what the blueprint wants, what the inventory says was applied, and what is there."""

import asyncio
from collections.abc import Sequence
from contextlib import nullcontext

import sqlalchemy as sa

from app.erp.base import Database
from app.erp.server import reusing_connections
from app.keycloak.admin import KEYCLOAK, SHARED_KEYCLOAK
from app.saga.definition import Step
from app.saga.errors import Clash, Permanent, StepError, Transient
from app.saga.inventory import working_at
from app.saga.resource import Difference, Kind, Resource
from app.saga.run import Json
from app.saga.status import Ending
from app.saga.storage.tables import attempts, runs
from app.tenants import records
from app.tenants.erp.saga import database_migration
from app.tenants.fleet.repair_saga import DESCRIBED, Repairing, apply_own_steps, as_listed
from app.tenants.migration.saga import create_companies_and_branches
from app.tenants.provision.groups import create_company_and_branch
from app.wording import unexpected

_READABLE = "readable"  # what a difference expects of something that cannot be looked at
_STEPS = [step for steps in DESCRIBED.values() for step in steps]
# First what finds a renamed realm, and renames entries; last what looks for entries that nothing wants.
_FIRST, _LAST = DESCRIBED["Realm"][:2], [*DESCRIBED["Migrated"], *DESCRIBED["Blueprint"]]
_ROUNDS = [
    [_FIRST],
    [[step for step in steps if step not in (*_FIRST, *_LAST)] for steps in DESCRIBED.values()],
    [_LAST],
]


async def differences(t: Repairing) -> list[Json]:
    """Raises StepError where it cannot tell. What it finds to be ours enters the state's inventory."""
    if t.inventory.adoptable is None and t.is_handed_over:
        await _take_stock(t)
    await t.own_realm.find()  # nothing in a realm means anything unless the realm is ours
    # Where things are taken as ours by their names, it matters which comes first.
    rounds = _ROUNDS if t.inventory.adoptable == () else [[_STEPS]]
    of_step: dict[str, list[Json]] = {}
    for side_by_side in rounds:
        for result in await asyncio.gather(*(_of_steps(t, steps) for steps in side_by_side), return_exceptions=True):
            if isinstance(result, BaseException):
                raise result
            of_step |= result
    _hold_back_database(of_step)
    found: dict[str, Json] = {}
    for listed in (listed for step in _STEPS for listed in of_step[step.name]):
        # Whatever hangs on a thing that clashes reports the same clash.
        found.setdefault(listed["sentence"] if listed["kind"] is Kind.CLASH else str(len(found)), listed)
    return list(found.values())


def _hold_back_database(of_step: dict[str, list[Json]]) -> None:
    """While a database or its core schema needs a person, a roll-out must change nothing inside it."""
    first = of_step[database_migration.name]
    if first and (first[0]["expected"] == _READABLE or any(each["caution"] for each in first)):
        for each in (each for step in DESCRIBED["ERP"] for each in of_step[step.name]):
            each["caution"] = each["caution"] or "This waits until a person has repaired the database."


async def _of_steps(t: Repairing, steps: Sequence[Step[Repairing]]) -> dict[str, list[Json]]:
    async with nullcontext() if apply_own_steps in steps else reusing_connections():
        return {step.name: await _of_step(t, step) for step in steps}


async def _of_step(t: Repairing, step: Step[Repairing]) -> list[Json]:
    with working_at(step.name):
        return [as_listed(step.name, each, found) for each in step.resources(t) for found in await _compare(t, each)]


async def _compare(t: Repairing, resource: Resource) -> list[Difference]:
    what = resource.describe()
    try:
        return await resource.compare()
    except Clash as clash:
        return [Difference(what, "", "ours", "someone else’s", Kind.CLASH, str(clash), clash.problem.remedy)]
    except Permanent as error:
        # Such as a table in a database that is gone, which a repair makes anew. Keycloak says 404 to that, so its
        # refusals have another cause.
        if resource.needs and {KEYCLOAK, SHARED_KEYCLOAK}.issuperset(resource.needs):
            raise
        problem = error.problem.scrubbed(t.engine.secrets)
        sentence = f"{what} cannot be looked at. {problem.cause}"
        caution = problem.remedy if isinstance(resource, Database) else ""
        return [Difference(what, "", _READABLE, problem.cause, sentence=sentence, caution=caution)]
    except StepError:
        raise
    except Exception as error:  # a plug-in's
        raise Transient(unexpected(error, f"The check of “{what}”")) from error


async def _take_stock(t: Repairing) -> None:
    """For a tenant from before the inventory: what its runs say that they made is ours, under the name that it has."""
    named = {each.describe() for step in _STEPS for each in step.resources(t)}
    t.inventory.adoptable = await _once_applied(t) or named
    await t.own_realm.find()
    for step in _STEPS:  # these carry the ERP's ids, so a group of the blueprint cannot be taken for one of them
        if step.name in (create_company_and_branch.name, create_companies_and_branches.name):
            await _of_step(t, step)


async def _once_applied(t: Repairing) -> set[str]:
    """Empty where the attempts of one of its runs have been dropped for their age."""
    sagas = (records.PROVISION_TENANT, records.MIGRATE_TENANT, records.REPAIR_TENANT)
    own = sa.select(runs.c.id, runs.c.pruned).where(runs.c.saga.in_(sagas), runs.c.key.startswith(t.tenant_id))
    async with t.engine.db.connect() as db:
        found = (await db.execute(own)).all()
        made = attempts.c.run_id.in_([run.id for run in found]) & (attempts.c.ending != Ending.SKIPPED)
        summaries = await db.scalars(sa.select(attempts.c.summary).where(made))
    return set() if any(run.pruned for run in found) else {what for summary in summaries for what in summary}
