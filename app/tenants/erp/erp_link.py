"""What the two ERP events do when they arrive, and sending the first one again."""

from uuid import UUID

from app.blueprint.terms import ERP_TERMS, Terms
from app.saga.deciding.events import Commanded
from app.saga.delivery import inbox
from app.saga.delivery.inbox import Receipt, ignored
from app.saga.errors import Refused
from app.saga.operating import actions
from app.saga.operating.actions import Request
from app.saga.run import Json, Run, Signal
from app.saga.running.engine import Tx
from app.saga.status import FINAL, UNDOING, Action, RunStatus
from app.saga.storage import audit
from app.tenants import records
from app.tenants.erp.saga import STARTED_AT, outcome_of, provision_erp
from app.tenants.erp_events import Published, SeedingCompleted, SubdomainCreated
from app.tenants.provision.handover import ERP_ANSWER, subdomain_created, waiting_for_erp_provisioning
from app.tenants.spec import DatabaseSource

WAIT_STEP = waiting_for_erp_provisioning.name
_INHERITED = {"parts", "database_prefix", "package"}  # the values of the tenant's run that the event does not carry


async def on_subdomain_created(tx: Tx, payload: Json) -> Receipt:
    event = SubdomainCreated.model_validate(payload)
    parent = await _lock_tenant_run(tx, str(event.subdomain_id))
    # Under the parent's lock, so that an undo either finds the new run or prevents it.
    if parent is None or parent.status in UNDOING | FINAL:
        return ignored("The tenant’s run has ended or is being undone.", parent.id if parent else None)
    state = event.model_dump(mode="json") | {key: parent.state[key] for key in _INHERITED & set(parent.state)}
    run, is_new = await tx.start(
        provision_erp.name, parent.key, state, subject=parent.subject, parent_id=parent.id, tenant_id=event.subdomain_id
    )
    if is_new:
        await records.update(tx.db, event.subdomain_id, database_source=DatabaseSource.CREATED)
        await records.add_facts(tx.db, event.subdomain_id, {STARTED_AT: run.created_at.isoformat()})
        return Receipt("Started the run that sets up the database.", run.id)
    run = await tx.lock(run.id)
    if run.status in (RunStatus.FAILED, RunStatus.RETRYING):
        await tx.apply(run, Commanded(Action.RETRY))
        return Receipt(f"Continued the database’s run from {run.step}.", run.id)
    if run.status is RunStatus.COMPLETED:
        await Published(run.id, outcome_of(run, success=True)).record(tx)
        return Receipt("The database’s run had completed, so it answered again.", run.id)
    return Receipt(f"Nothing to do: the database’s run is {run.status}.", run.id)


async def on_seeding_completed(tx: Tx, payload: Json) -> Receipt:
    event = SeedingCompleted.model_validate(payload)
    tenant_id = event.subdomain_id if event.subdomain_id != UUID(int=0) else None  # .NET's Guid.Empty
    if tenant_id is None and (tenant := await records.find(tx.db, subdomain=(event.sub_domain_name or "").lower())):
        tenant_id = tenant.id
    run = await _lock_tenant_run(tx, str(tenant_id))
    if run is None:
        return ignored("There is no such tenant.")
    try:
        await tx.apply(run, Signal(ERP_ANSWER.signal, event.payload()))
    except Refused:
        if not tx.engine.knows(run):
            raise  # left for a worker that has this run's version
        return ignored("The tenant’s run no longer waits for this answer.", run.id)
    return Receipt("Gave the answer to the tenant’s run.", run.id)


def why_not_retrigger(run: Run, erp: Run | None, terms: Terms = ERP_TERMS) -> str | None:
    if run.step != WAIT_STEP or run.status not in (RunStatus.FAILED, RunStatus.WAITING):
        return f"“{terms.retry}” works only while the tenant’s run waits for {terms.noun} or has failed there."
    if erp and erp.status not in (RunStatus.FAILED, RunStatus.RETRYING, RunStatus.COMPLETED):
        return None if run.status is RunStatus.FAILED else f"The run that sets up {terms.noun} is {erp.status} already."
    return None


async def retrigger(tx: Tx, run: Run, request: Request) -> None:
    """Publishes the tenant's ERP event again. The caller must have locked the tenant's run."""
    erp = await records.erp_run(tx.db, run.key)
    if reason := why_not_retrigger(run, erp, tx.engine.services.blueprint.terms):
        raise await actions.refusal(tx, run, reason)
    event = subdomain_created(tx.engine.state_of(run))
    if run.status is RunStatus.FAILED:
        await tx.apply(run, Commanded(Action.RETRY))
    message = await tx.publish(event.topic, event.payload(), run.id)
    if not tx.engine.services.erp_is_outside:
        # Received here and now, so that the operator sees the ERP's run move. Its delivery is then a duplicate.
        await inbox.receive(tx, message, on_subdomain_created)
    await audit.record(tx.db, request.actor, "retry-erp", run, request.reason, {"step": run.step})


async def _lock_tenant_run(tx: Tx, tenant_id: str) -> Run | None:
    run = await records.provisioning_run(tx.db, tenant_id)
    return await tx.lock(run.id) if run else None
