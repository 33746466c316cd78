"""The declaration of an operation, from which its page, API route, bulk action, dry run and audit entry follow."""

from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from app.access.roles import Permission
from app.blueprint.model import Blueprint
from app.saga.definition import Saga
from app.saga.operating.actions import Request
from app.saga.resource import Consequence
from app.saga.run import Json, Run
from app.saga.running.engine import Engine, Tx
from app.tenants import lifecycle, previews
from app.tenants.planning.plan import Plan
from app.tenants.records import TenantRecord
from app.tenants.spec import Spec, Stage


class Input(StrEnum):
    """How a form asks for a field."""

    LINE = "line"
    JSON = "json"
    DOCUMENT = "document"  # which is pasted or uploaded
    SECRET = "secret"  # which no page shows again
    HIDDEN = "hidden"  # which the link to the form gives, as a query parameter


@dataclass(frozen=True)
class Field:
    """A text that an operation asks for."""

    name: str
    label: str
    value: str | None = None  # what the form shows at first
    required: bool = False
    choices: Mapping[str, str] | None = None  # each value with its label
    belongs_to: str = ""  # another field. When that one is edited, the form does not carry this one's value over
    input: Input = Input.LINE
    hint: str = ""


@dataclass(frozen=True)
class Option:
    """A choice of yes or no. Choosing it needs a permission of its own, and is audited."""

    name: str
    label: str
    permission: Permission = Permission.ADMINISTER
    is_destructive: bool = False


@dataclass(frozen=True)
class Preview:
    """What an operation would do to one tenant, and the run that would do it."""

    summary: Sequence[str] = ()  # sentences
    plan: Plan = field(default_factory=Plan)
    consequences: Sequence[Consequence] = ()  # what would be deleted, and what kept
    obstacles: Sequence[str] = ()  # the reasons why it cannot start like this
    given: Json = field(default_factory=dict)  # the request's input, which the entry point fills in

    inputs: Json = field(default_factory=dict)  # what the run's state gets besides the spec
    version: int | None = None  # of the saga, if not the newest
    steps: Collection[str] | None = None  # the run's steps, if not all
    before_start: Callable[[Tx], Awaitable[None]] | None = None  # in the transaction that starts the run
    start: Callable[[Tx, Request], Awaitable[Run]] | None = None  # if the run is another tenant's, such as a sandbox's
    reply: Json = field(default_factory=dict)  # what the API's reply gets besides the run

    def id_for(self, tenant: TenantRecord) -> str:
        """Returns the id that a confirmation sends back.

        It covers the tenant's id, since a subdomain can be reused, and its revision, which rises with each change of
        its stage or its values. So a preview of ending one suspension cannot end a later one.
        """
        shown = (self.given, self.summary, self.plan.changes, self.consequences)
        return previews.fingerprint(str(tenant.id), tenant.revision, *shown)


@dataclass(frozen=True, kw_only=True)
class Operation:
    """Something that a person or a program can do to a tenant, as one run."""

    name: str  # in addresses, such as /api/tenants/acme/suspend
    route: tuple[str, str] | None = None  # its method and last part in the API, if not POST and its name
    saga: Saga[Any]
    permission: Permission
    stages: Collection[Stage]  # those from which it can start
    unless: Callable[[Spec], str | None] = lambda spec: None  # says why it is not for this tenant
    interrupts: Collection[str] = ()  # the sagas whose unfinished runs are abandoned for it
    # Its run begins with a long wait, during which other runs can change the tenant. See `lifecycle.hand_to`.
    waits_first: bool = False
    only_reads: bool = False  # or writes nothing that other runs use, so it can start beside any of them

    fields: Callable[[Blueprint, Spec], Sequence[Field]] | None = None
    options: Sequence[Option] = ()
    # Neither of these two may have side effects. The first validates the input, and is called for every request.
    # Without it, each field and option is checked against its declaration, and enters the run's state under its name.
    prepare: Callable[[Engine, TenantRecord, Json], Awaitable[Preview]] | None = None
    # The second adds what it takes other systems to know. A request that confirms no preview starts without it.
    add_details: Callable[[Engine, TenantRecord, Preview], Awaitable[Preview]] | None = None

    needs_reason: bool = False
    keeps_reason: bool = False  # the reason becomes part of the spec, so a program must give one too
    is_destructive: bool = False  # a person confirms it by typing the subdomain
    in_bulk: bool = False

    label: str  # on its button
    icon: str
    title: str  # of its page, with {} for the subdomain or the number of tenants
    description: str
    confirm_label: str = ""  # by default, the title
    hidden_in: Collection[Stage] = ()  # in the other stages that it cannot start from, its button says why
    own_page: str = ""  # the last part of the address of a page that shows its preview, in place of the usual one
    is_about_owner: bool = False  # its button is beside the owner's address, and not in the page's heading
    has_button: bool = True  # False if a card of the tenant's page or another page links to it
    # Returns `shown_values` for the template tenants/operations/<name>.html, which its page has above the form.
    shows: Callable[[Engine, TenantRecord], Awaitable[Json]] | None = None

    def __post_init__(self) -> None:
        if self.in_bulk and (self.prepare or self.takes_input or self.is_destructive):
            raise ValueError(
                f"The operation {self.name} needs a confirmation for each tenant, so it cannot be in bulk."
            )

    @property
    def takes_input(self) -> bool:
        return bool(self.fields or self.options)

    def fields_for(self, blueprint: Blueprint, tenant: TenantRecord) -> Sequence[Field]:
        return self.fields(blueprint, tenant.spec) if self.fields else ()

    def why_not(self, tenant: TenantRecord, latest: Run) -> str | None:
        """Says why it cannot start now, given the tenant's latest run."""
        if self.only_reads:
            return self.unless(tenant.spec) or lifecycle.why_wrong_stage(tenant, self.stages)
        return self.unless(tenant.spec) or lifecycle.why_not_free(tenant, latest, self.stages, self.interrupts)

    def is_offered_for(self, tenant: TenantRecord) -> bool:
        """True if the tenant's page has a button for it, enabled or not."""
        was_delivered = tenant.activated_at is not None or Stage.PROVISIONING in self.stages
        is_hidden = tenant.released_at or tenant.stage in self.hidden_in or self.unless(tenant.spec)
        return self.has_button and was_delivered and not is_hidden
