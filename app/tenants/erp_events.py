"""The two events between a tenant's run and the ERP: written in camelCase, read in any letter case."""

from dataclasses import dataclass
from datetime import datetime
from typing import ClassVar
from uuid import UUID

from pydantic import ConfigDict, Field

from app.cells import MAIN
from app.messaging.envelopes import Enveloped
from app.saga.commit import Commit
from app.saga.resource import Resource
from app.saga.run import Json

OUR_SERVICE, ERP_SERVICE = "BusinessOwners", "AppsPortal"


class Event(Enveloped):
    """The base class of the two ERP events."""

    model_config = ConfigDict(frozen=True)

    name: ClassVar[str]
    topic: ClassVar[str]

    def payload(self) -> Json:
        return self.model_dump(mode="json", by_alias=True)


class SubdomainCreated(Event):
    """The event that asks the ERP to set up a new tenant's database."""

    name = "SubdomainCreatedIntegrationEvent"
    topic = "CreatedSubdomainQueue"

    subdomain_id: UUID
    sub_domain_name: str
    tenant_id: UUID
    id: UUID  # the company's
    name_en: str
    name_ar: str | None = None
    branch_id: UUID
    branch_name_en: str
    branch_name_ar: str | None = None
    identity_id: str
    owner_name: str
    owner_email: str
    phone: str | None = None
    own_fields: dict[str, str] = Field(default={}, exclude_if=lambda given: not given)
    cell: str = Field(default=MAIN, exclude_if=lambda name: name == MAIN)
    source_service: str = OUR_SERVICE
    target_service: str = ERP_SERVICE


class SeedingCompleted(Event):
    """The event in which the ERP reports whether it has set up the database."""

    name = topic = "SubdomainSeedingCompletedEvent"

    subdomain_id: UUID | None = None
    sub_domain_name: str | None = None
    success: bool = False  # .NET can leave out whatever has its type's default value
    error_message: str | None = None
    completed_at: datetime | None = None
    total_steps_attempted: int | None = None
    failed_at_step: str | None = None
    step_details_json: str | None = None
    source_service: str | None = ERP_SERVICE
    target_service: str | None = OUR_SERVICE


@dataclass(frozen=True)
class Published(Resource):
    """An event that a step puts in the outbox when it commits."""

    run_id: UUID
    event: Event

    def describe(self) -> str:
        return f"{self.event.name} in the outbox"

    async def record(self, tx: Commit) -> Json:
        await tx.publish(self.event.topic, self.event.payload(), self.run_id)
        return {}
