"""Everything that a tenant's page shows."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any
from urllib.parse import quote
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from app.approvals import store as requests
from app.cells import MAIN
from app.messaging.ledger import mails
from app.queries import invoices, lists
from app.queries.run_details import Situation, read_situation
from app.queries.tenant_backups import Copies, read_copies
from app.saga.run import Json, Run
from app.saga.running.engine import Engine
from app.saga.status import FINAL, RunStatus
from app.saga.storage import audit, run_store
from app.tenants import approvals, features, lifecycle, records, sso
from app.tenants.announcing import issuer_of
from app.tenants.fleet import check_results
from app.tenants.operation import Operation
from app.tenants.operations.domain import verification
from app.tenants.operations.domain.saga import TxtRecord
from app.tenants.operations.registry import OPERATIONS
from app.tenants.operations.suspension.suspend import suspend_tenant
from app.tenants.platform import OWNERS_REALM
from app.tenants.provision.outputs import outputs_of
from app.tenants.provision.owner_account import password_link_key
from app.tenants.provision.state import TenantState
from app.tenants.services import Services
from app.tenants.spec import IN_SERVICE, Origin, Stage
from app.tenants.subscription import account as accounts
from app.tenants.tables import inventory, tenants

MOST = 30  # runs, audit entries, and requests for access
MOST_RESOURCES = 80
NEWEST_ORDERS = 200

# For the keys of resources that are shown: what each is, and its page in Keycloak's console.
_THINGS = {
    "realm": ("Realm", "realm-settings"),
    "realm/client:[^/]+": ("Clients", "clients/{id}/settings"),
    "realm/scope(:[^/]+)?": ("Client scopes", "client-scopes/{id}/settings"),
    "realm/role:[^/]+": ("Roles", "roles/{id}/details"),
    "realm/(group:[^/]+|company(:.*)?|branch(:.*)?)": ("Groups", "groups/{id}"),
    "realm/(owner|guest:[^/]+)": ("Accounts", "users/{id}/settings"),
    "realm/flow:[^/]+": ("Flows", "authentication/flows"),
    "realm/provider:[^/]+": ("Identity providers", "identity-providers"),
    "shared/client:[^/]+": ("In the shared realm", "clients/{id}/settings"),
    "shared/tie": ("In the shared realm", "groups/{id}"),
    "shared/owner": ("In the shared realm", "users/{id}/settings"),
    "database/schema:[^/]+": ("Schemas", None),
}
_NOUN = re.compile(
    r"^(Realm|Client scope|Client|Role|Group|Account of|Authentication flow|Identity provider) | in realm \S+$"
)


@dataclass(frozen=True)
class ResourceLink:
    """One of the tenant's resources, as its page lists it."""

    name: str
    link: str | None


@dataclass(frozen=True)
class HistoryItem:
    """An item in the tenant's history: a run, an audit entry, or both."""

    at: datetime
    run: Any = None  # a row of the list of runs
    entry: audit.Entry | None = None


@dataclass(frozen=True)
class Home:
    """The data for a tenant's page."""

    tenant: records.TenantRecord
    latest: Run
    situation: Situation | None  # of the latest run, while that has anything to say
    check: sa.Row[Any] | None
    holds: dict[str, list[ResourceLink]]
    invoices: list[Any]
    requests: list[requests.AccessRequest]
    history: list[HistoryItem]
    issuer: str = ""
    unsent: str = ""  # what the owner should have been mailed, and was not: "link", "welcome" or nothing
    overlays: Sequence[str] = ()
    inactive_overrides: Collection[str] = ()  # their ids
    features: Json = field(default_factory=dict)  # as the catalog has them
    outputs: Json = field(default_factory=dict)
    adding_domains: Sequence[tuple[Run, TxtRecord]] = ()
    copies: Copies | None = None
    approvals: Sequence[sa.Row[Any]] = ()  # that are pending
    account: accounts.Account | None = None

    @property
    def sso_values(self) -> Json:
        return sso.values_for_the_customer(self.issuer)

    @property
    def stage(self) -> str:
        return self.tenant.stage

    @property
    def parts(self) -> Collection[str]:
        return self.tenant.spec.parts

    @property
    def operations(self) -> list[Operation]:
        """Returns the operations that the page has a button for."""
        return [each for each in OPERATIONS.values() if each.is_offered_for(self.tenant)]

    @property
    def can_be_checked(self) -> bool:
        return lifecycle.why_not_free(self.tenant, self.latest, IN_SERVICE) is None

    @property
    def suspension(self) -> audit.Entry | None:
        """The entry that started the run which suspended the tenant."""
        begun = (each for each in self.history if self.tenant.suspended_at and each.at <= self.tenant.suspended_at)
        runs = (each for each in begun if each.run and each.run.saga in (suspend_tenant.name, *records.REPLACING))
        return next((each.entry for each in runs), None)

    @property
    def is_moving(self) -> bool:
        return self.latest.status not in FINAL


async def read_home(engine: Engine, tenant_id: UUID) -> Home:
    async with engine.snapshot() as db:
        tenant = await records.by_id(db, tenant_id)
        latest = await run_store.load(db, tenant.run_id)
        check, holds = (
            await check_results.latest(db, tenant_id),
            await _holds(db, tenant, engine.services),
        )
        billed, asked = await invoices.of_tenants(db, [tenant_id]), await requests.newest_open_in(db, tenant_id, MOST)
        history, issuer = await _history(db, tenant_id), await issuer_of(db, engine.services, tenant_id)
        unsent, adding = await _unsent_to_owner(db, tenant), await verification.unfinished(db, tenant_id)
        entry = (inventory.c.tenant_id == tenant_id) & (inventory.c.key == features.KEY)
        copies = await read_copies(db, engine.services, tenant)
        awaiting = await approvals.waiting(db, tenant_id)
        account = await accounts.read(db, engine.services.blueprint, tenant)
        applied = await db.scalar(sa.select(inventory.c.applied).where(entry))
    has_a_say = (
        latest.status not in (RunStatus.COMPLETED, RunStatus.COMPENSATED) or latest.notes or not tenant.activated_at
    )
    situation = await read_situation(engine, latest.id) if has_a_say else None
    t = TenantState(None, engine, tenant.spec.as_state())
    return Home(
        *(tenant, latest, situation, check, holds, billed, asked, history, issuer, unsent),
        overlays=[each.name for each in t.overlays],
        inactive_overrides=[each.id for each in t.inactive_overrides],
        features=applied or {},
        outputs=await outputs_of(engine, tenant.spec) if tenant.stage in IN_SERVICE else {},
        adding_domains=[(run, verification.record_for(engine, run)) for run in adding],
        copies=copies,
        approvals=awaiting,
        account=account,
    )


async def _unsent_to_owner(db: AsyncConnection, tenant: records.TenantRecord) -> str:
    """Looks in the record of sent mail for the present owner's welcome, which follows the password link."""
    if tenant.stage is not Stage.ACTIVE or tenant.spec.origin is not Origin.ORDERED or tenant.spec.is_sandbox:
        return ""
    facts, welcome = tenant.spec.facts, f"welcome.{tenant.id}"
    link = password_link_key(facts.get("shared_account_id") or facts.get("user_id", ""))
    is_welcome = mails.c.key.between(welcome, f"{welcome}z")  # A later run adds its id to the key.
    query = sa.select(mails.c.key).where(
        mails.c.recipient == tenant.order.owner_email, is_welcome | (mails.c.key == link)
    )
    sent = set(await db.scalars(query))
    return "" if sent - {link} else "welcome" if sent else "link"


async def _holds(
    db: AsyncConnection, tenant: records.TenantRecord, services: Services
) -> dict[str, list[ResourceLink]]:
    shown = inventory.c.key.regexp_match(f"^({'|'.join(_THINGS)})$")
    query = sa.select(inventory).where(
        inventory.c.tenant_id == tenant.id, shown, ~inventory.c.applied.has_key("built_in")
    )
    rows = (await db.execute(query.order_by(sa.func.length(inventory.c.key)).limit(MOST_RESOURCES))).all()
    holds: dict[str, list[ResourceLink]] = {}
    for pattern, (title, page) in _THINGS.items():
        realm, cell = (OWNERS_REALM, MAIN) if pattern.startswith("shared") else (tenant.realm, tenant.cell)
        keycloak = services.in_cell(cell).addresses.public
        for row in sorted((row for row in rows if re.fullmatch(pattern, row.key)), key=lambda row: row.what):
            link = page and f"{keycloak}/admin/master/console/#/{realm}/{page.format(id=quote(row.id or ''))}"
            name = _NOUN.sub("", row.what) if page else f"{row.key.partition(':')[2]} at {row.applied.get('revision')}"
            holds.setdefault(title, []).append(ResourceLink(name, link))
    return holds


async def _history(db: AsyncConnection, tenant_id: UUID) -> list[HistoryItem]:
    """Returns the tenant's runs and audit entries, newest first. The entry that started a run goes with that run."""
    found = (await lists.of_runs(db, lists.Filter(tenant_id=str(tenant_id)), "", MOST)).rows
    runs = {row.run_id: row for row in found if row.parent_id is None}
    entries = await audit.of_runs(db, *(row.run_id for row in found), limit=MOST * 2)
    starting = {"submit", "migrate", *(row.saga for row in found)}
    starts = {each.run_id: each for each in entries if each.action in starting}
    history = [HistoryItem(row.created_at, row, starts.get(run_id)) for run_id, row in runs.items()]
    history += [HistoryItem(each.at, entry=each) for each in entries if starts.get(each.run_id) is not each]
    return sorted(history, key=lambda each: each.at, reverse=True)[:MOST]


async def without_a_welcome(db: AsyncConnection) -> list[str]:
    """Returns the subdomains of the active tenants, among the newest, whose present owner was never mailed."""
    newest = sa.select(*tenants.c["id", "subdomain", "owner_email", "stage", "origin"]).where(
        tenants.c.sandbox_of.is_(None)
    )
    t = newest.order_by(tenants.c.created_at.desc()).limit(NEWEST_ORDERS).subquery()
    welcome = "welcome." + sa.cast(t.c.id, sa.Text)
    mailed = sa.exists().where(mails.c.key.between(welcome, welcome + "z"), mails.c.recipient == t.c.owner_email)
    query = sa.select(t.c.subdomain).where(t.c.stage == Stage.ACTIVE, t.c.origin == Origin.ORDERED, ~mailed)
    return list(await db.scalars(query))
