"""Orders from the company's website. Anyone can cause one, so it becomes a tenant only once its address is confirmed.

Until then it holds no subdomain. Otherwise a buyer who mistyped their address could not order again, and a stranger
could block any name.
"""

from dataclasses import asdict, dataclass
from datetime import datetime, timedelta
from enum import StrEnum
from typing import Any
from uuid import UUID, uuid4

import sqlalchemy as sa
from aiosmtplib import SMTPRecipientsRefused
from sqlalchemy.ext.asyncio import AsyncConnection

from app.access.rate_limits import RateLimit
from app.database.connect import advisory_lock
from app.database.paging import Page, page_of
from app.messaging.smtp import OutgoingEmail
from app.saga.errors import Invalid, NotFound, Refused, StepError
from app.saga.running.engine import Engine, Tx
from app.saga.storage.outgoing import Message
from app.tenants import buyer_links, intake, records, trial
from app.tenants.order import Order, parse_order
from app.tenants.provision import emails
from app.tenants.provision.state import TenantState
from app.tenants.services import Services
from app.tenants.tables import signups

TOPIC = "mail.confirm-address"
LIFETIME = timedelta(days=1)
KEPT_FOR = timedelta(days=7)
MAILS = RateLimit(
    "confirmation-mails",
    3,
    timedelta(days=1),
    "This address has been sent three e-mails today. Use the link in one of them, or try again tomorrow.",
    "owner_email",
)


class State(StrEnum):
    UNCONFIRMED = "unconfirmed"
    EXPIRED = "expired"
    CONFIRMED = "confirmed"
    UNAVAILABLE = "unavailable"  # by the time of the confirmation, its subdomain was taken or its package was gone


class Unavailable(Refused):
    """A live tenant has the subdomain. Unlike `intake.Taken`, this says nothing about that tenant."""

    def __init__(self, subdomain: str) -> None:
        super().__init__(f"“{subdomain}” is taken. Choose another subdomain.")
        self.errors = {"subdomain": str(self)}


@dataclass(frozen=True)
class Signup:
    id: UUID
    order: Order
    wish: trial.Wish
    placed_by: str
    created_at: datetime
    state: State
    tenant_id: UUID | None
    mailed_at: datetime | None
    mail_error: str | None


_is_recent = signups.c.created_at > sa.func.now() - LIFETIME
_select = sa.select(signups, _is_recent.label("is_recent"))


async def check(db: AsyncConnection, services: Services, order: Order, wish: trial.Wish) -> Signup | None:
    """Raises what `place` would for the order itself. Returns the signup that it repeats, if there is one.

    Only a recent signup can be repeated. Otherwise anyone who knew a customer's details could get their status page.
    """
    same = _select.where(_is_recent).filter_by(subdomain=order.subdomain, fields=asdict(order), trial=wish.text)
    earlier = [_as_signup(row) for row in await db.execute(same.order_by(signups.c.created_at))]
    if tenant := await records.find(db, subdomain=order.subdomain, released_at=None):
        if repeated := next((each for each in earlier if each.tenant_id == tenant.id), None):
            return repeated
        raise Unavailable(order.subdomain)
    await intake.check(db, services, order, wish)
    return next((each for each in earlier if each.state is State.UNCONFIRMED), None)


async def place(tx: Tx, order: Order, wish: trial.Wish, actor: str) -> tuple[UUID, bool]:
    """Stores an order, and mails its buyer. Returns its id, and whether it is new. A repeat sends no second mail."""
    await _lock(tx.db, order.subdomain)
    if repeated := await check(tx.db, tx.engine.services, order, wish):
        return repeated.id, False
    values = {"subdomain": order.subdomain, "fields": asdict(order), "trial": wish.text, "placed_by": actor}
    await tx.db.execute(sa.insert(signups).values(id=(signup_id := uuid4()), **values))
    await _mail(tx, signup_id, order.owner_email)
    return signup_id, True


async def mail_again(tx: Tx, signup_id: UUID) -> None:
    signup = await by_id(tx.db, signup_id)
    if signup.state is State.UNCONFIRMED:
        await _mail(tx, signup.id, signup.order.owner_email)


async def confirm(tx: Tx, signup_id: UUID) -> None:
    """Submits the order, unless that has been done or it has expired. The blueprint may have changed meanwhile."""
    await _lock(tx.db, (await by_id(tx.db, signup_id)).order.subdomain)
    signup = await by_id(tx.db, signup_id)
    if signup.state is not State.UNCONFIRMED:
        return
    try:
        async with tx.db.begin_nested():
            order = parse_order(asdict(signup.order), tx.engine.services.blueprint)
            tenant, _ = await intake.submit(tx, order, signup.placed_by, signup.wish, signup.id)
    except (Invalid, intake.Taken):
        await _update(tx.db, signup.id, state=State.UNAVAILABLE)
    else:
        await _update(tx.db, signup.id, state=State.CONFIRMED, tenant_id=tenant.id)


async def find(db: AsyncConnection, signup_id: UUID) -> Signup | None:
    return _as_signup(row) if (row := (await db.execute(_select.where(signups.c.id == signup_id))).first()) else None


async def by_id(db: AsyncConnection, signup_id: UUID) -> Signup:
    if (found := await find(db, signup_id)) is None:
        raise NotFound("There is no such order.")
    return found


async def without_a_tenant(db: AsyncConnection, after: str) -> Page:
    page = await page_of(db, _select.where(signups.c.tenant_id.is_(None)), signups.c.created_at, signups.c.id, after)
    return Page([*map(_as_signup, page.rows)], page.next)


async def prune(db: AsyncConnection) -> None:
    await db.execute(sa.delete(signups).where(signups.c.created_at < sa.func.now() - KEPT_FOR))


async def deliver(engine: Engine, message: Message) -> None:
    """Sends the e-mail. It is written only now, so that its link is in no stored message.

    A refused address is the buyer's to correct and no incident, so it is noted on the signup and not raised.
    """
    async with engine.db.connect() as db:
        signup = await find(db, UUID(message.payload["signup_id"]))
    if signup is None or signup.state is not State.UNCONFIRMED:
        return
    result: dict[str, object] = {"mailed_at": sa.func.now(), "mail_error": None}
    try:
        await engine.services.mail(_email(engine, signup, f"confirm-address.{message.id}")).ensure()
    except StepError as error:
        if not isinstance(error.__cause__, SMTPRecipientsRefused) or not error.permanent:
            raise
        result = {"mail_error": error.problem.scrubbed(engine.secrets).cause}
    async with engine.db.begin() as db:
        await _update(db, signup.id, **result)


def _email(engine: Engine, signup: Signup, key: str) -> OutgoingEmail:
    t = TenantState(None, engine, asdict(signup.order) | {"tenant_id": str(signup.id)})
    values = emails.values_for(t) | {"confirm_url": lambda: buyer_links.CONFIRM.url(t.services, signup.id)}
    templates, fallback = t.blueprint.mail.email_templates, t.blueprint.default_language
    written = templates.write("confirm-address", t.value_of("language"), fallback, values)
    return OutgoingEmail(key, signup.order.owner_email, **asdict(written))


async def _mail(tx: Tx, signup_id: UUID, address: str) -> None:
    await MAILS.use(tx.db, _mailbox_of(address))
    await tx.publish(TOPIC, {"signup_id": str(signup_id)})


def _mailbox_of(address: str) -> str:
    """Returns the same for the spellings that many providers deliver to one mailbox: with a `+tag`, or with dots."""
    name, _, domain = address.rpartition("@")
    return f"{name.partition('+')[0].replace('.', '')}@{domain}"


async def _lock(db: AsyncConnection, subdomain: str) -> None:
    await advisory_lock(db, f"tenantry.signup.{subdomain}")


async def _update(db: AsyncConnection, signup_id: UUID, **values: object) -> None:
    await db.execute(sa.update(signups).where(signups.c.id == signup_id).values(values))


def _as_signup(row: sa.Row[Any]) -> Signup:
    state = State.EXPIRED if row.state == State.UNCONFIRMED and not row.is_recent else State(row.state)
    order, wish = Order(**row.fields), trial.Wish(row.trial)
    return Signup(
        row.id, order, wish, row.placed_by, row.created_at, state, row.tenant_id, row.mailed_at, row.mail_error
    )
