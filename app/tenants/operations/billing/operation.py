"""Extending or converting a trial, and keeping a tenant suspended whatever it pays.

Each changes only the tenant's record, and nothing that another run reads. So it can start beside any other run.
"""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from uuid import UUID

from app import parsing
from app.access.roles import Permission
from app.blueprint.model import Blueprint
from app.saga.commit import Commit
from app.saga.definition import Phase, Saga, Step, step
from app.saga.errors import Invalid
from app.saga.resource import Resource
from app.saga.run import NOTE, Json
from app.saga.running.engine import Engine
from app.tenants import records, trial
from app.tenants.operation import Field, Operation, Preview
from app.tenants.provision.state import TenantState
from app.tenants.records import OnRecord, TenantRecord
from app.tenants.spec import IN_SERVICE, Spec, Stage

_SUGGESTED = timedelta(days=14)
_LIVE = [Stage.PROVISIONING, *IN_SERVICE, Stage.OFFBOARDING]
_REOPENS = "If the end of the trial has suspended the tenant or begun its offboarding, that is undone."


@dataclass(frozen=True)
class TrialEnd(Resource):
    """The end of the trial on the tenant's record."""

    tenant_id: UUID
    end: str | None

    def describe(self) -> str:
        return "The trial’s new end" if self.end else "The tenant is no longer on trial"

    async def record(self, tx: Commit) -> Json:
        if await trial.set_end(tx, self.tenant_id, datetime.fromisoformat(self.end) if self.end else None):
            return {}
        return {NOTE + "trial": "Nothing was changed, because the tenant was no longer on trial."}


@step("SetTrialEnd", "Record the trial’s end", no_return=True)
def set_trial_end(t: TenantState) -> list[Resource]:
    return [TrialEnd(t.id, t.get("new_trial_end"))]


@step("KeepSuspended", "Record that only a person ends the suspension", no_return=True)
def keep_suspended(t: TenantState) -> list[Resource]:
    return [OnRecord(t.id, "A payment does not end the suspension", {"billing_suspended_at": None})]


def _saga(name: str, title: str, only_step: Step[TenantState]) -> Saga[TenantState]:
    phases = [Phase("Record", only_step)]
    return Saga(name, title, version=1, state=TenantState, searchable=records.SEARCHABLE, phases=phases)


def _unless_on_trial(spec: Spec) -> str | None:
    return None if spec.trial_ends_at else "This tenant is not on trial."


def _end_field(blueprint: Blueprint, spec: Spec) -> list[Field]:
    now = datetime.now(UTC)
    suggested = max(spec.trial_ends_at or now, now) + _SUGGESTED
    return [Field(trial.FIELD, "Last day of the trial", f"{suggested:%Y-%m-%d}", required=True, hint="In UTC.")]


async def _prepare_extension(engine: Engine, tenant: TenantRecord, given: Json) -> Preview:
    values, errors = parsing.fields([trial.FIELD], lambda _, value: trial.parse_end(value), given, "an extension")
    if errors:
        raise Invalid(errors)
    old, new = tenant.spec.trial_ends_at, values[trial.FIELD]
    assert old
    moved = f"The end of the trial moves from {old:%Y-%m-%d %H:%M} to {new:%Y-%m-%d %H:%M} UTC."
    summary = [moved, *(["That makes the trial shorter."] if new < old else [])]
    summary += [_REOPENS] if tenant.spec.is_suspended_by_billing else []
    return Preview([*summary, "The owner is reminded before the new end."], inputs={"new_trial_end": new.isoformat()})


EXTEND_TRIAL = Operation(
    name="extend-trial",
    saga=_saga("extend-trial", "Extend a trial", set_trial_end),
    permission=Permission.REPAIR,
    stages=_LIVE,
    unless=_unless_on_trial,
    only_reads=True,
    fields=_end_field,
    prepare=_prepare_extension,
    label="Extend the trial",
    icon="hourglass",
    title="Extend the trial of {}",
    description="The trial gets a new end. The reminder, the suspension and the offboarding move with it.",
    confirm_label="Extend the trial",
    has_button=False,
)
CONVERT_TRIAL = Operation(
    name=trial.CONVERTED,
    saga=_saga(trial.CONVERTED, "Convert a trial", set_trial_end),
    permission=Permission.REPAIR,
    stages=_LIVE,
    unless=_unless_on_trial,
    only_reads=True,
    label="Convert the trial",
    icon="circle-check",
    title="Convert the trial of {}",
    description=f"The tenant stays for good, as if it had paid. No payment is recorded. {_REOPENS}",
    confirm_label="Convert the trial",
    has_button=False,
)
KEEP_SUSPENDED = Operation(
    name="keep-suspended",
    saga=_saga("keep-suspended", "Keep a tenant suspended", keep_suspended),
    permission=Permission.REPAIR,
    stages=[Stage.SUSPENDED],
    unless=lambda spec: None if spec.is_suspended_by_billing else "Billing has not suspended this tenant.",
    only_reads=True,
    needs_reason=True,
    label="Keep suspended",
    icon="lock",
    title="Keep {} suspended",
    description="From now on only a person can end this suspension. A payment does not, and Tenantry does not offboard "
    "the tenant by itself.",
    has_button=False,
)
OPERATIONS = [EXTEND_TRIAL, CONVERT_TRIAL, KEEP_SUSPENDED]
