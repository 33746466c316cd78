"""Operators' actions, with what they mean for a tenant beyond what they mean to the engine."""

from collections.abc import Mapping
from typing import Any
from uuid import UUID

import sqlalchemy as sa

from app.access.roles import Permission
from app.saga.deciding.events import Commanded
from app.saga.errors import Invalid, Permanent, Refused
from app.saga.operating import actions
from app.saga.operating.actions import Request
from app.saga.run import NOTE, Json, Run, Signal
from app.saga.running.engine import Engine, Tx
from app.saga.status import FINAL, UNDOING, Action, RunStatus
from app.saga.storage import audit, run_store
from app.tenants import approvals, records
from app.tenants.approvals import Proposal
from app.tenants.erp import erp_link
from app.tenants.intake import Taken
from app.tenants.invoicing import payments
from app.tenants.order import LABELS, parse_field
from app.tenants.provision import handover, invoice, owner_address
from app.tenants.provision.invoice import PAYMENT
from app.tenants.provision.owner_mail import MISTYPED
from app.tenants.provision.state import TenantState
from app.tenants.realm_variables import too_long

# The package and the way of payment are part of the price, which is fixed at intake.
CORRECTABLE = [name for name in LABELS if name not in ("package", "payment")]
# At these steps the owner's address can be corrected, although earlier steps have used it.
_ADDRESS_STEPS = (invoice.send_invoice_email.name, handover.send_notification.name, handover.completed.name)


async def act(engine: Engine, run_id: UUID, action: Action, request: Request) -> None:
    async with engine.transaction() as tx:
        await act_in(tx, run_id, action, request)


async def act_in(tx: Tx, run_id: UUID, action: Action, request: Request) -> None:
    parent_id = (await run_store.load(tx.db, run_id)).parent_id
    parent = await tx.lock(parent_id) if parent_id else None
    run = await actions.lock_for(tx, run_id, request)
    actions.require(tx.engine.saga_of(run).rule(action), request)
    if parent and parent.status in FINAL and run.status not in FINAL:
        raise Refused("The run that this one is part of has ended. To give its tenant a database, repair the tenant.")
    if action is Action.RETRY and _failed_on_erp(run):
        await erp_link.retrigger(tx, run, request)
    elif action is Action.RETRY and parent and _failed_on_erp(parent) and run.status is RunStatus.FAILED:
        await erp_link.retrigger(tx, parent, request)
    else:
        await actions.command(tx, run, action, request)


async def retrigger_erp(engine: Engine, run_id: UUID, request: Request) -> None:
    async with engine.transaction() as tx:
        run = await actions.lock_for(tx, run_id, request)
        actions.require(engine.saga_of(run).rule(Action.RETRY), request)
        await erp_link.retrigger(tx, run, request)


async def signal(engine: Engine, run_id: UUID, name: str, payload: Json, request: Request) -> None:
    async with approvals.transaction(engine) as tx:
        run = await actions.lock_for(tx, run_id, request)
        if name == approvals.DELETE_NOW and approvals.is_needed(engine, name, request):
            await approvals.admit(tx, await _early_deletion(tx, run, request), request)
        if run.saga == records.PROVISION_TENANT and name == PAYMENT.signal:
            actions.admit_signal(engine, run, name, request)
            await payments.mark_as_paid(tx, run, request)
        else:
            await actions.signal(tx, run, Signal(name, payload), request)


async def _early_deletion(tx: Tx, run: Run, request: Request) -> Proposal:
    name = approvals.DELETE_NOW
    actions.admit_signal(tx.engine, run, name, request)
    if run.status in (*FINAL, *UNDOING):
        raise Refused("That run is no longer going to delete anything.")
    if run.saga == records.DELETE_FORMER_COPY:
        title, what = f"Delete the former copy of {run.subject} now", f"What it left in {run.state['cell']} is deleted."
    else:
        backup = "backed up, and then deleted" if "BackUp" in run.steps else "deleted without a last backup"
        title, what = f"Delete {run.subject} now", f"Its realm and its database are {backup}."
    summary, tenant = ["This ends the grace period.", what], await records.of_run(tx.db, run)
    return Proposal(name, title, [Permission.ADMINISTER], {"run_id": str(run.id)}, str(run.id), summary, tenant)


async def correct(engine: Engine, run_id: UUID, given: Mapping[str, Any], request: Request) -> None:
    """Changes inputs that no step has acted on, or the address that the owner's mail has failed at, and retries."""
    await _require_address_correctable(engine, run_id, given)
    async with engine.transaction() as tx:
        run = await actions.lock_for(tx, run_id, request)
        await actions.admit(tx, run, Action.CORRECT, request)
        if run.saga != records.PROVISION_TENANT and "tenant_id" in run.state:
            raise Refused("The input of this run cannot be corrected. Compensate it and begin again.")
        is_tenant = run.saga == records.PROVISION_TENANT
        values = _order_values(engine, run, given) if is_tenant else _known_values(run, given)
        changes = {name: value for name, value in values.items() if value != run.state.get(name)}
        if not changes:
            raise Refused("No value was changed. To go on with the same ones, retry.")
        if is_tenant:
            run.subject = changes.get("subdomain", run.subject)
        if "owner_email" in changes and _is_at_mail(run):
            await _correct_with_address(tx, run, changes, request)
        else:
            await actions.command(tx, run, Action.CORRECT, request, changes)
        if is_tenant:
            try:
                await records.update(tx.db, UUID(run.key), **changes)
            except sa.exc.IntegrityError:
                raise Taken(changes["subdomain"]) from None


def correctable(engine: Engine, run: Run, attempts: list[run_store.Attempt]) -> list[str]:
    if run.saga != records.PROVISION_TENANT:
        return []
    used = actions.used_inputs(engine, run, attempts)
    if _is_at_mail(run):
        used.pop("owner_email", None)
    return [name for name, key in _state_keys(engine).items() if key not in used]


def _is_at_mail(run: Run) -> bool:
    return run.saga == records.PROVISION_TENANT and run.step in _ADDRESS_STEPS and run.status not in FINAL


async def _require_address_correctable(engine: Engine, run_id: UUID, given: Mapping[str, Any]) -> None:
    """Refuses a new address that the run could not apply. It asks Keycloak, so it comes before the transaction."""
    run = await engine.load(run_id)
    if not (_is_at_mail(run) and "owner_email" in given):
        return
    address = _order_values(engine, run, {"owner_email": given["owner_email"]})
    if address["owner_email"] != run.state["owner_email"]:
        t = TenantState(run, engine, run.state | address)
        await t.load_memory()
        try:
            await owner_address.require_correctable(t)
        except Permanent as error:
            raise Invalid({"owner_email": f"{error.problem.cause} {error.problem.remedy}"}) from error


async def _correct_with_address(tx: Tx, run: Run, changes: Json, request: Request) -> None:
    """Corrects the input like `actions.command`, but accepts the owner's address. The run then moves the accounts."""
    used = actions.used_inputs(tx.engine, run, await run_store.attempts_of(tx.db, run.id))
    if errors := {
        name: f"{used[name]} has already used this." for name in (changes.keys() - {"owner_email"}) & set(used)
    }:
        raise Invalid(errors)
    facts = await owner_address.record_address(tx, TenantState(run, tx.engine, run.state | changes))
    if run.current.wait_until:  # The mail server took the invoice, and the run waits for its payment.
        facts[NOTE + "invoice"] = "The invoice went to the mistyped address. Tenantry did not mail it again."
    detail = {"step": run.step, "before": {name: run.state.get(name) for name in changes}, "after": changes}
    await tx.apply(run, Commanded(Action.CORRECT, changes | facts | {MISTYPED: run.state["owner_email"]}))
    await audit.record(tx.db, request.actor, Action.CORRECT, run, request.reason, detail)


def _state_keys(engine: Engine) -> dict[str, str]:
    """Returns each field that can be corrected, with its key in a run's state."""
    blueprint = engine.services.blueprint
    built_in = {name: name for name in (*CORRECTABLE, "language") if name in blueprint.labels}
    return built_in | {each.name: "own_fields" for each in blueprint.fields}


def _failed_on_erp(run: Run) -> bool:
    return run.status is RunStatus.FAILED and run.saga == records.PROVISION_TENANT and run.step == erp_link.WAIT_STEP


def _order_values(engine: Engine, run: Run, given: Mapping[str, Any]) -> Json:
    values: Json = {}
    state_keys = _state_keys(engine)
    errors: dict[str, str] = {}
    for name, value in given.items():
        try:
            if name not in state_keys:
                raise ValueError("Cannot be corrected.")
            values[name] = parse_field(name, value, engine.services.blueprint)
        except ValueError as error:
            errors[name] = str(error)
    order = {name: run.state.get(name) for name in engine.services.blueprint.labels} | run.state.get("own_fields", {})
    if errors := errors or too_long(engine.services.blueprint, order | values, among=values):
        raise Invalid(errors)
    if own := {name: values.pop(name) for name in given if state_keys[name] != name}:
        whole = run.state.get("own_fields", {}) | own
        values["own_fields"] = {name: value for name, value in whole.items() if value}
    return values


def _known_values(run: Run, given: Mapping[str, Any]) -> Json:
    if unknown := {name: "Is not an input of this run." for name in given if name not in run.state}:
        raise Invalid(unknown)
    return dict(given)
