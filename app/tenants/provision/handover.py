"""Steps 25–28: the database, the welcome, and the end."""

import json
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from typing import cast
from uuid import UUID

import sqlalchemy as sa
from pydantic import ValidationError

from app.blueprint.parts import Part
from app.blueprint.terms import DATABASE_TERMS, ERP_TERMS, Terms
from app.cells import MAIN
from app.keycloak.realms import RealmOwnershipCheck
from app.saga.commit import Commit
from app.saga.definition import Wait, step
from app.saga.errors import Permanent
from app.saga.resource import Consequence, Fate, Resource
from app.saga.run import Json
from app.saga.running.child_runs import Children
from app.tenants import records
from app.tenants.erp_events import Published, SeedingCompleted, SubdomainCreated
from app.tenants.provision import emails
from app.tenants.provision.overlays import apply_overlays
from app.tenants.provision.owner_address import OwnerAddressCorrection
from app.tenants.provision.owner_mail import MISTYPED, ToOwner, password_link
from app.tenants.provision.state import TenantState
from app.tenants.records import OnRecord
from app.tenants.spec import DatabaseSource, Origin
from app.wording import capitalised

OUT_OF_REACH = Consequence(
    Fate.IRREVERSIBLE, "The tenant’s data in your own service", "Tenantry cannot reach it. Have it removed there."
)


@dataclass(frozen=True)
class ErpRequested(Published):
    """The event that asks the ERP to set up the tenant.

    It starts a run of its own, so taking it back means undoing that run.
    """

    children: Children
    outside: bool

    @property
    def is_irreversible(self) -> bool:
        return self.outside

    async def record(self, tx: Commit) -> Json:
        if self.outside:
            await records.update(
                tx.db, cast(SubdomainCreated, self.event).tenant_id, database_source=DatabaseSource.EXTERNAL
            )
        return await super().record(tx)

    async def remove(self) -> None:
        await self.children.undo(trigger_erp_provisioning.name)

    async def preview_undo(self) -> list[Consequence]:
        return [OUT_OF_REACH] if self.outside else await self.children.preview_undo()


def subdomain_created(t: TenantState) -> SubdomainCreated:
    return SubdomainCreated(
        subdomain_id=t.id,
        sub_domain_name=t.subdomain,
        tenant_id=t.id,
        id=UUID(t.company_id),
        name_en=t.company_name_en,
        name_ar=t.company_name_ar,
        branch_id=UUID(t.branch_id),
        branch_name_en=t.branch_name,
        branch_name_ar=t.branch_name_ar,
        identity_id=t.user_id,
        owner_name=t.owner_name,
        owner_email=t.owner_email,
        phone=t.phone,
        own_fields=t.get("own_fields") or {},
        cell=t.all_values.get("cell") or MAIN,
    )


def read_erp_answer(payload: Json, terms: Terms = ERP_TERMS) -> Json:
    try:
        answer = SeedingCompleted.model_validate(payload)
    except ValidationError as error:
        cause = f"{capitalised(terms.setup)}’s answer cannot be read."
        raise Permanent(cause, f"{terms.retry}.", str(error), action="retry-erp") from None
    if answer.success:
        return {}
    remedy = f"Fix the cause, then choose “{terms.retry}”."
    with suppress(ValueError, LookupError, TypeError):
        remedy = str(json.loads(answer.step_details_json or "")[-1]["remedy"]) or remedy
    where = f" at {answer.failed_at_step}" if answer.failed_at_step else ""
    cause = f"{capitalised(terms.setup)} failed{where}: {answer.error_message or 'it gave no cause.'}"
    raise Permanent(cause, remedy, answer.step_details_json or "", action="retry-erp")


def answer_in(terms: Terms) -> Wait[TenantState]:
    """Returns the wait for the answer of the run, or the outside service, that sets up the database."""
    return Wait[TenantState](
        "erp-completed",
        terms.noun,
        timeout=lambda t: timedelta(minutes=t.blueprint.erp.wait_minutes),
        read=partial(read_erp_answer, terms=terms),
    )


ERP_ANSWER = answer_in(DATABASE_TERMS)


@step("TriggerErpProvisioning", "Ask for the database", part=Part.ERP)
def trigger_erp_provisioning(t: TenantState) -> list[Resource]:
    return [ErpRequested(t.run.id, subdomain_created(t), Children(t.engine, t.run), t.services.erp_is_outside)]


@step("WaitingForErpProvisioning", "Wait for the database", wait=ERP_ANSWER, part=Part.ERP)
def waiting_for_erp_provisioning(t: TenantState) -> list[Resource]:
    return []


@step("SendNotification", "Welcome the owner", optional=True)
def send_notification(t: TenantState) -> list[Resource]:
    link = password_link(t, occasion=t.owner_email if t.all_values.get(MISTYPED) else "")
    mails = [ToOwner(each, "correct") for each in (link, t.services.mail(emails.welcome(t)))]
    # While a run waits for a person, someone may take its realm for a leftover and delete it.
    return [*([RealmOwnershipCheck(t.own_realm)] if t.run.idle else []), *_correction(t), *mails]


@step("Completed", "Activate the tenant")
def completed(t: TenantState) -> list[Resource]:
    layers = [] if t.origin is Origin.ADOPTED else apply_overlays.resources(t)  # An adoption changes nothing.
    # The mail step may have been skipped before it had finished a correction.
    return [*_correction(t), *layers, OnRecord(t.id, "The tenant is active", {"activated_at": sa.func.now()})]


def _correction(t: TenantState) -> list[Resource]:
    return [OwnerAddressCorrection(t)] if t.all_values.get(MISTYPED) else []
