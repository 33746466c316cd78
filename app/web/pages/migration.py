"""Migrating a legacy tenant."""

from collections.abc import Mapping, MutableMapping
from dataclasses import replace
from typing import Any

from litestar import Response, get, post

from app.blueprint.parts import Part
from app.saga.errors import Invalid, NotFound
from app.saga.run import Json
from app.tenants import previews
from app.tenants.migration import intake
from app.tenants.migration.plan import Plan, Question
from app.web.http import Req, form, tenantry_of
from app.web.respond import page, redirect
from app.web.security import SUBMIT, asked_by


@get("/tenants/migrate", opt=SUBMIT)
async def migration_form(request: Req) -> Response[Any]:
    if not tenantry_of(request).blueprint.has(Part.MIGRATION):
        raise NotFound("This blueprint has no legacy migration. To bring in an existing customer, choose “Adopt”.")
    return page(request, "tenants/migrate.html", values={}, errors={}, plan=None)


@post("/tenants/migrate", opt=SUBMIT)
async def migrate(request: Req) -> Response[Any]:
    """Shows a dry run, and starts the migration once the form confirms that dry run with nothing left to decide."""
    engine, values = tenantry_of(request).engine, await form(request)
    try:
        migration = intake.parse_request(engine, {name: values.get(name) for name in intake.FIELDS})
        undecided = await intake.dry_run(engine, migration)
        preview, users = previews.fingerprint(migration, undecided), _user_fingerprints(migration, undecided)
        discarded = _discard_decisions_for_others(values, users)
        migration = replace(migration, decisions=_decisions(values))
        plan = await intake.dry_run(engine, migration) if migration.decisions else undecided
        is_outdated = "start" in values and previews.is_outdated(values.get("preview"), preview)
        is_confirmed = "start" in values and not is_outdated
        if is_confirmed and not (plan.questions or plan.obstacles):
            run = await intake.start(engine, migration, asked_by(request))
            return redirect(request, f"/tenants/{run.subject}")
    except Invalid as error:
        return page(request, "tenants/migrate.html", 422, values=values, errors=error.errors, plan=None)
    unanswered = plan.questions if migration.decisions or is_confirmed else []
    return page(
        request,
        "tenants/migrate.html",
        409 if is_outdated else 200,
        values=values,
        errors={_input_of(each): each.problem for each in unanswered},
        plan=plan,
        questions={
            _input_of(each): each for each in [*_decided(migration, undecided), *plan.questions, *undecided.questions]
        },
        preview=preview,
        users=users,
        discarded=discarded,
        problem=previews.OUTDATED if is_outdated else "",
    )


def _input_of(question: Question) -> str:
    return f"{question.field}:{question.user_id}"


def _entered(values: Mapping[str, str]) -> list[tuple[str, str, str]]:
    """Returns the field, user id and value of each decision.

    The form names its input `email:<user id>` or `name:<user id>`.
    """
    inputs = [(*name.partition(":")[::2], value) for name, value in values.items() if value.strip()]
    return [(field, user_id, value) for field, user_id, value in inputs if user_id and field in ("email", "name")]


def _decisions(values: Mapping[str, str]) -> dict[str, Json]:
    decisions: dict[str, Json] = {}
    for field, user_id, value in _entered(values):
        decisions.setdefault(user_id, {})[field] = value
    return decisions


def _user_fingerprints(migration: intake.MigrationRequest, undecided: Plan) -> dict[str, str]:
    """Returns a fingerprint of the person behind each user id. Another database has other people under the same ids."""
    return {each.erp_id: previews.fingerprint(migration.cell, migration.database, each) for each in undecided.accounts}


def _discard_decisions_for_others(values: MutableMapping[str, str], users: Mapping[str, str]) -> int:
    """Removes each decision that was entered for someone else than its user id stands for now, and counts them."""
    stale = [
        f"{field}:{user_id}"
        for field, user_id, _ in _entered(values)
        if user_id not in users or previews.is_outdated(values.get(f"user:{user_id}"), users[user_id])
    ]
    for name in stale:
        values.pop(name, None)
    return len(stale)


def _decided(migration: intake.MigrationRequest, undecided: Plan) -> list[Question]:
    """Returns a question for each decision that was entered.

    A decision keeps its input even when its question is settled, so that Start sends what the page shows.
    """
    return [
        Question(each.erp_id, each.name, each.email, field, "Leave it empty to use what the database has.")
        for each in undecided.accounts
        for field in migration.decisions.get(each.erp_id, ())
    ]


routes = [migration_form, migrate]
