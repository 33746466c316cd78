"""The preview of a resumption: why the tenant was suspended, and what would be applied before it opens."""

from dataclasses import replace

from app.saga.errors import StepError
from app.saga.running.engine import Engine
from app.saga.storage import audit
from app.tenants.fleet import drift
from app.tenants.operation import Preview
from app.tenants.operations.suspension.suspend import suspend_tenant
from app.tenants.planning import desired
from app.tenants.planning.deferred import new_migrations
from app.tenants.planning.plan import Change, Plan
from app.tenants.provision.existing import ExistingTenant
from app.tenants.records import TenantRecord
from app.tenants.subscription import account as accounts
from app.tenants.subscription.account import Account
from app.tenants.subscription.schedule import Action
from app.wording import counted


async def add_catch_up_plan(engine: Engine, tenant: TenantRecord, prepared: Preview) -> Preview:
    async with engine.db.connect() as db:
        entry = await audit.newest_of_tenant(db, tenant.id, suspend_tenant.name)
        account = await accounts.read(db, engine.services.blueprint, tenant)
    summary = [*prepared.summary, *_about_billing(account)]
    if entry:
        summary.append(
            f"{entry.actor} suspended it" + (f", with the reason “{entry.reason}”." if entry.reason else ".")
        )
    try:
        found = (await drift.plan_for(engine, tenant))[1].plan
    except StepError as error:  # the run can wait for a server, and an operator can skip its comparison
        cause = error.problem.scrubbed(engine.secrets).cause
        return replace(
            prepared, summary=[*summary, f"Tenantry could not find out which changes it has missed. {cause}"]
        )
    if found.blockers:
        stop = found.blockers[0].sentence
        return replace(prepared, summary=[*summary, f"The run would stop before it opens the tenant. {stop}"])
    if left := found.for_a_person:
        summary.append(
            f"The run leaves {counted(len(left), 'difference')} for a person to decide. Check for drift to see which."
        )
    if tenant.spec.database.is_managed:
        summary.append("The database is blocked, so its new migrations are worked out from Tenantry’s own records.")
    # The plan of a suspended tenant would keep the realm and the database shut, which a resumption does not.
    applied = [each for each in found.safe.changes if each.step != desired.database.name and not _shuts_the_realm(each)]
    migrations = new_migrations(await ExistingTenant.load(engine, tenant.spec))
    return replace(prepared, summary=summary, plan=Plan([*applied, *migrations]))


def _about_billing(account: Account) -> list[str]:
    if Action.SUSPEND not in account.schedule.due:
        return []
    if Action.SUSPEND in account.schedule.done:
        return ["It has not paid. Tenantry will not suspend it again for that."]
    cause = "Its trial has ended" if account.is_on_trial else "Its subscription has lapsed"
    return [f"{cause}, so it will be suspended again at once."]


def _shuts_the_realm(change: Change) -> bool:
    return (change.resource, change.key) == ("realm", "enabled")
