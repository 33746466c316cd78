"""provision-tenant. When its retries run out it holds: a paying customer's tenant is not removed unasked."""

from dataclasses import replace
from uuid import UUID

import sqlalchemy as sa

from app.blueprint.parts import Part
from app.saga.authority import Rule
from app.saga.commit import Commit
from app.saga.definition import OnFailure, Phase, Saga, Step
from app.saga.run import Run
from app.saga.status import FINAL, Action, RunStatus
from app.tenants import inventory, lifecycle, next_check, records
from app.tenants.invoicing import payments
from app.tenants.provision import brokering, clients, groups, handover, invoice, realm, users
from app.tenants.provision.state import TenantState
from app.tenants.spec import Stage


async def follow_status(tx: Commit, run: Run) -> None:
    """Keeps the tenant's record in step with the run that creates it. When that ends, its facts enter the spec."""
    tenant_id = UUID(run.state["tenant_id"])
    if run.status in FINAL:
        tenant = await records.by_id(tx.db, tenant_id)
        await records.add_facts(tx.db, tenant_id, tenant.spec.facts_in(run.state))
    await next_check.first_when_completed(tx, run)
    if run.status is RunStatus.COMPLETED:
        await lifecycle.enter(tx, tenant_id, Stage.ACTIVE, "activated")
    if run.status is RunStatus.COMPENSATED:
        await release(tx, tenant_id)


async def release(tx: Commit, tenant_id: UUID) -> None:
    """Closes the record of a tenant that was never finished, which frees its subdomain."""
    await records.update(tx.db, tenant_id, released_at=sa.func.now())
    await payments.flag_for_refund(tx.db, tenant_id)
    await lifecycle.enter(tx, tenant_id, Stage.UNDONE, "deleted")
    await inventory.clear(tx.db, tenant_id)  # after the event, which takes the issuer from it


def _erp_answers_itself(t: TenantState) -> str | None:
    if t.services.erp_is_outside:
        return None
    return f"Only the run that sets up the database can say that it has completed. {t.blueprint.terms.retry}."


def _without_an_invoice(t: TenantState) -> tuple[str, str] | None:
    if t.has(Part.BILLING):
        return None
    return (
        "The run ends for good. The tenant keeps its subdomain and all that was made. "
        "To remove those, compensate instead.",
        "What it had created is still there. Offboarding removes it.",
    )


def _in_keycloak(title: str, *steps: Step[TenantState]) -> Phase[TenantState]:
    """Returns a phase whose steps share what they read from Keycloak, since nobody else is using a new realm.

    A step that the blueprint adds may write there in ways of its own, so the step after it reads everything anew.
    """
    return Phase(title, *(replace(each, shares_cache=True) for each in steps))


provision_tenant: Saga[TenantState] = Saga(
    records.PROVISION_TENANT,
    "Provision a tenant",
    version=1,
    state=TenantState,
    on_failure=OnFailure.HOLD,
    searchable=records.SEARCHABLE,
    on_status=follow_status,
    actions={
        Action.ABANDON: Rule(
            means="The run ends for good. The tenant keeps its subdomain, all that was made, and its invoice, paid or "
            "not. To remove those and void or credit the invoice, compensate instead.",
            afterwards=(
                "What it had created is still there, and its invoice is still valid. "
                "Offboarding the tenant removes the one and cancels the other."
            ),
            reworded=_without_an_invoice,
        )
    },
    signals={handover.ERP_ANSWER.signal: Rule(unless=_erp_answers_itself)},
    phases=[
        Phase(
            "Invoice",
            invoice.create_business_owner,
            invoice.create_invoice,
            invoice.add_package,
            invoice.send_invoice_email,
        ),
        _in_keycloak(
            "Realm",
            realm.create_realm,
            realm.enable_event_listeners,
            realm.configure_realm_events,
            realm.configure_login_settings,
            realm.configure_email_settings,
            realm.configure_security_headers,
            realm.update_theme,
        ),
        _in_keycloak(
            "Clients",
            clients.create_angular_client,
            clients.create_mobile_client,
            clients.create_authentication_flow,
            clients.create_client_scopes,
        ),
        _in_keycloak(
            "Groups",
            groups.create_groups_and_admin,
            groups.create_company_and_branch,
            groups.sync_user_to_business_owner_realm,
        ),
        _in_keycloak(
            "Brokering",
            brokering.create_first_broker_login_flow,
            brokering.configure_identity_brokering,
            brokering.configure_tenant_client_scope,
        ),
        _in_keycloak("Users", users.create_keycloak_user, users.bind_auth_flow, users.add_device_mapper),
        Phase(
            "Database",
            handover.trigger_erp_provisioning,
            handover.waiting_for_erp_provisioning,
            handover.send_notification,
        ),
        Phase("Done", handover.completed),
    ],
)
