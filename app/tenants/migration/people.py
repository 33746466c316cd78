"""The resources that deal with a legacy tenant's users. Each works in chunks and records its progress."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from datetime import timedelta
from typing import Any
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from app.blueprint.realm import ADMIN_GROUP
from app.erp import legacy
from app.erp.identities import Identity, mentions, plain, rewrite
from app.erp.server import ERP_SERVER, Login
from app.keycloak.addresses import AddressHolder, has_proven_address, import_accounts
from app.keycloak.admin import KEYCLOAK, Api
from app.keycloak.realms import Realm
from app.keycloak.return_links import return_link
from app.keycloak.users import LinkNotSent, has_password_link, send_password_link
from app.messaging.smtp import SMTP
from app.saga.commit import Commit
from app.saga.delivery.inbox import Receipt
from app.saga.errors import NotYet, Permanent
from app.saga.resource import Consequence, Difference, Fate, Resource
from app.saga.run import NOTE, Json
from app.saga.running.engine import Tx
from app.tenants.migration.plan import plan
from app.tenants.services import Services
from app.tenants.tables import migrated_users as users
from app.wording import counted, some_of

IDENTITY_UPDATED = "BoUserIdentityUpdatedIntegrationEvent"
AT_ONCE = 4

Row = sa.Row[Any]


@dataclass(frozen=True)
class MigratedUsers:
    """One tenant's rows in `migrated_users`."""

    services: Services
    tenant_id: UUID

    async def those(self, *conditions: sa.ColumnElement[bool], limit: int | None = None) -> Sequence[Row]:
        query = sa.select(users).where(users.c.tenant_id == self.tenant_id, *conditions).order_by(users.c.erp_id)
        async with self.services.db.connect() as db:
            return (await db.execute(query.limit(limit))).all()

    async def note(self, rows: Sequence[Row], **values: object) -> None:
        ours = (users.c.tenant_id == self.tenant_id) & users.c.erp_id.in_([row.erp_id for row in rows])
        async with self.services.db.begin() as db:
            await db.execute(sa.update(users).where(ours).values(values))

    async def unless_all(
        self, done: sa.ColumnElement[bool], *among: sa.ColumnElement[bool], at_once: bool = True
    ) -> None:
        """Raises NotYet, with the progress so far, unless all the users are done."""
        query = sa.select(sa.func.count().filter(done), sa.func.count()).where(
            users.c.tenant_id == self.tenant_id, *among
        )
        async with self.services.db.connect() as db:
            finished, total = (await db.execute(query)).one()
        if finished < total:
            raise NotYet((finished, total), at_once)


async def _each(rows: Sequence[Row], act: Callable[[Row], Awaitable[None]]) -> None:
    for start in range(0, len(rows), AT_ONCE):
        for result in await asyncio.gather(*map(act, rows[start : start + AT_ONCE]), return_exceptions=True):
            if result is not None:
                raise result


@dataclass(frozen=True)
class Snapshot(Resource):
    """A snapshot of the legacy database's users and groups.

    What is read here is what is migrated, even if the database changes meanwhile.
    """

    needs = (ERP_SERVER,)

    people: MigratedUsers
    login: Login
    decisions: Mapping[str, Json]

    def describe(self) -> str:
        return f"The companies, branches and users of database {self.login.database}"

    async def ensure(self) -> Json:
        services, tenant_id = self.people.services, self.people.tenant_id
        planned = await asyncio.to_thread(
            plan, await legacy.read(self.login), self.decisions, services.blueprint.realm.groups
        )
        if open_points := [*planned.obstacles, *(f"User {q.user_id}: {q.problem}" for q in planned.questions)]:
            remedy = "Fix that in the database and retry, or compensate and begin again."
            raise Permanent(
                f"The database has changed since the dry run. {open_points[0]}", remedy, "\n".join(open_points)
            )
        async with services.db.begin() as db:
            if planned.accounts:
                rows = [asdict(account) | {"tenant_id": tenant_id} for account in planned.accounts]
                await db.execute(insert(users).on_conflict_do_nothing(), rows)
        return {"groups": [asdict(group) for group in planned.groups], "user_count": len(planned.accounts)}


@dataclass(frozen=True)
class Accounts(Resource):
    """The Keycloak accounts of the migrated users."""

    needs = (KEYCLOAK,)

    people: MigratedUsers
    realm: str

    def describe(self) -> str:
        return "An account for each user, in the groups of their company and branch"

    async def ensure(self) -> Json:
        await _each(await self.people.those(users.c.new_id.is_(None), limit=24), self._create)
        await self.people.unless_all(users.c.new_id.is_not(None))
        return {}

    async def _create(self, row: Row) -> None:
        account = _account_of(self.people.services.keycloak.realm(self.realm), row)
        await self.people.note([row], new_id=(await account.ensure())["id"])


def _account_of(realm: Api, row: Row) -> AddressHolder:
    # The groups are joined in the creating request, so an account that exists has them.
    extra = {"enabled": row.enabled, "groups": [*row.groups, *([f"/{ADMIN_GROUP}"] if row.is_admin else [])]}
    return AddressHolder(realm, row.email or "", row.name, extra, fallback_name=f"user-{row.erp_id}", fact="id")


@dataclass(frozen=True)
class LostAccounts(Resource):
    """The migrated accounts that were lost with their realm.

    While that realm exists, who has an account is the tenant's business.
    """

    needs = (KEYCLOAK,)
    KEY = "realm/migrated-accounts"  # its id is that of the realm in which they were made

    people: MigratedUsers
    realm: Realm
    first_realm_id: str

    @property
    def stable_key(self) -> str:
        return self.KEY

    def describe(self) -> str:
        return "The accounts of the migrated users"

    async def compare(self) -> list[Difference]:
        lost = [row.email or row.name for row in await self._lost()]
        sentence = f"{counted(len(lost), 'migrated account')} disappeared with the realm: {some_of(lost)}."
        return [Difference(self.describe(), "", "present", "missing", sentence=sentence)] if lost else []

    async def ensure(self) -> Json:
        """Recreates the lost accounts under their former ids, by which the ERP knows them."""
        api, lost = self.realm.realm, await self._lost()
        if chunk := lost[:100]:
            await import_accounts(api, [_account_of(api, row).representation() | {"id": row.new_id} for row in chunk])
            if taken := [row.email or row.name for row in await self._lost() if row in chunk]:
                cause = f"Other accounts now have the addresses or names of: {some_of(taken)}."
                raise Permanent(cause, "They were left untouched. Have them changed or deleted, then retry.")
        if lost[100:]:
            total = len(await self.people.those())
            raise NotYet((total - len(lost[100:]), total), at_once=True)
        return {}

    async def _lost(self) -> list[Row]:
        api, found = self.realm.realm, await self.realm.find()
        if found and found["id"] == (api.inventory.id_of(self.KEY) or self.first_realm_id):
            return []
        there: set[str] = set()
        while found and (page := await api.get("users", briefRepresentation=True, first=len(there), max=500)):
            there |= {account["id"] for account in page}
        lost = [row for row in await self.people.those() if row.new_id not in there]
        if found and not lost:
            api.inventory.note(self.KEY, self.describe(), found["id"], {})
        return lost


@dataclass(frozen=True)
class IdentityEvents(Resource):
    """The events in the outbox that announce each user's new id."""

    people: MigratedUsers
    subdomain: str
    run_id: UUID

    def describe(self) -> str:
        return f"One {IDENTITY_UPDATED} for each user in the outbox"

    async def record(self, tx: Commit) -> Json:
        rows = await tx.db.execute(sa.select(users).where(users.c.tenant_id == self.people.tenant_id))
        tenant = {"subdomainId": str(self.people.tenant_id), "subDomainName": self.subdomain}
        events = [tenant | {"userId": r.erp_id, "oldIdentityId": r.old_id, "newIdentityId": r.new_id} for r in rows]
        await tx.publish_many(IDENTITY_UPDATED, events, self.run_id)
        return {}


async def on_identity_updated(tx: Tx, payload: Json) -> Receipt:
    """Queues the user's rows for rewriting. Rewriting each user at once would read every table once per user."""
    ours = (users.c.tenant_id == payload["subdomainId"]) & (users.c.erp_id == payload["userId"])
    await tx.db.execute(sa.update(users).where(ours).values(announced=True))
    return Receipt("Queued the user’s rows for rewriting.")


@dataclass(frozen=True)
class IdentityRewrite(Resource):
    """The ERP's rows, with each user's old id replaced by the new one."""

    needs = (ERP_SERVER,)
    needs_undo = is_marked = True

    people: MigratedUsers
    login: Login

    def describe(self) -> str:
        return f"Keycloak’s ids in database {self.login.database}"

    async def ensure(self) -> Json:
        rows = await self.people.those(users.c.announced, ~users.c.rewritten, limit=500)
        if rows:
            await self._note_mentions(rows)
            await rewrite(self.login, [Identity(row.erp_id, row.old_id, row.new_id) for row in rows])
            await self.people.note(rows, rewritten=True)
        await self.people.unless_all(users.c.rewritten, at_once=len(rows) == 500)
        return await self._count()

    async def remove(self) -> None:
        rows = await self.people.those(users.c.announced)  # not only those noted: the note may have been lost
        await rewrite(self.login, [Identity(row.erp_id, row.new_id, row.old_id, _spellings(row)) for row in rows])

    async def _note_mentions(self, rows: Sequence[Row]) -> None:
        """Records how each column spells the old ids. It runs before the rewrite, after which nothing could tell."""
        found = await mentions(self.login)
        noted = [
            {"user": row.erp_id, "mentions": named | row.mentions}
            for row in rows
            if (named := found.get(plain(row.old_id or "")))
        ]
        ours = (users.c.tenant_id == self.people.tenant_id) & (users.c.erp_id == sa.bindparam("user"))
        if noted:
            async with self.people.services.db.begin() as db:
                await db.execute(sa.update(users).where(ours), noted)

    async def _count(self) -> Json:
        """Checks that no old id is left.

        Each chunk was counted in its own transaction. This finds what was written between them.
        """
        found, rows = await mentions(self.login), await self.people.those()
        if stale := [row for row in rows if plain(row.old_id or "") in found]:
            await self.people.note(stale, rewritten=False)
            raise Permanent(
                f"{some_of(list(found[plain(stale[0].old_id)]))} names user {stale[0].erp_id} by the old id again.",
                "Something is still writing to the database. Stop it, then retry, which rewrites those rows too.",
            )
        if lost := [row.erp_id for row in rows if "users.identity_id" not in found.get(row.new_id, ())]:
            raise Permanent(
                f"The database does not know these users by their new ids: {some_of(lost)}.",
                "They were changed or deleted during the migration. Compensate, and begin again.",
                action="compensate",
            )
        return {"references": sum(sum(each.values()) for row in rows for each in found[row.new_id].values())}

    async def preview_undo(self) -> list[Consequence]:
        return [
            Consequence(Fate.REMOVED, self.describe(), "The old ids are put back."),
            Consequence(Fate.KEPT, f"Database {self.login.database}", "It existed before this run."),
        ]


def _spellings(row: Row) -> dict[str, str]:
    """Returns how each column spelled the user's old id. If a column had several spellings, the commonest wins."""
    return {column: max(spellings, key=spellings.get) for column, spellings in row.mentions.items()}


@dataclass(frozen=True)
class Invitations(Resource):
    """The e-mails that invite migrated users to set a password."""

    needs = (KEYCLOAK, SMTP)

    people: MigratedUsers
    realm: str
    run_id: UUID

    def describe(self) -> str:
        return "A link to set a password, for each enabled user who has an address and no password"

    async def ensure(self) -> Json:
        invitable, dealt_with = users.c.enabled & users.c.email.is_not(None), users.c.invited_by == self.run_id
        await _each(
            await self.people.those(invitable, users.c.invited_by.is_distinct_from(self.run_id), limit=12), self._invite
        )
        await self.people.unless_all(dealt_with, invitable)
        left = await self.people.those(dealt_with, users.c.not_invited.is_not(None))
        if not left:
            return {}
        note = f"{counted(len(left), 'user')} got no link: {some_of([row.email for row in left])}."
        return {NOTE + "not_invited": note, "not_invited": {row.email: row.not_invited for row in left[:1000]}}

    async def preview_undo(self) -> list[Consequence]:
        return [Consequence(Fate.IRREVERSIBLE, "The links that have been mailed", "They cannot be unsent.")]

    async def _invite(self, row: Row) -> None:
        await self.people.note([row], invited_by=self.run_id, not_invited=await self._mail_link(row.new_id))

    async def _mail_link(self, account_id: str) -> str | None:
        """Sends the link to set a password. If one was due but was not sent, it returns the reason."""
        services = self.people.services
        realm, lifespan = (
            services.keycloak.realm(self.realm),
            timedelta(hours=services.blueprint.mail.password_link_hours),
        )
        account = await realm.find("users", account_id)
        if account is None:
            await realm.get()  # raises if it is the realm that is missing
        if not (account and account["enabled"] and account.get("email")):
            return None
        if await realm.get("users", account_id, "credentials") or await has_password_link(realm, account_id, lifespan):
            return None
        if not await has_proven_address(realm, account):
            return f"Someone uses this account, and its address {account['email']} is not verified."
        back = await return_link(realm, services.blueprint.address(subdomain=self.realm))
        try:
            await send_password_link(realm, account_id, account["email"], lifespan, back)
        except LinkNotSent as error:
            await services.mailer.probe()  # Keycloak says the same of a mail server that is down
            return f"{error.problem.cause} {error.problem.remedy}"
        return None
