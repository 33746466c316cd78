"""The e-mails about a trial or a subscription. They leave through the outbox, so they outlast an outage."""

from dataclasses import asdict
from uuid import uuid4

from app.messaging.smtp import OutgoingEmail
from app.saga.running.engine import Tx
from app.saga.storage import audit
from app.saga.storage.outgoing import Message
from app.tenants.provision import emails
from app.tenants.provision.state import TenantState
from app.tenants.services import Services
from app.tenants.subscription.account import Account, payment_link
from app.tenants.subscription.schedule import Action
from app.wording import date_in

TOPIC = "mail.owner"
ACTOR = "Tenantry"


async def mail_owner(tx: Tx, account: Account, kind: str) -> None:
    tenant, blueprint = account.tenant, tx.engine.services.blueprint
    if not tenant.order.owner_email:
        return
    t, link = TenantState(None, tx.engine, tenant.spec.as_state()), await payment_link(tx.db, blueprint, account)
    language = t.value_of("language")

    def date_of(action: Action) -> str:
        return date_in(language, at) if (at := account.schedule.times.get(action)) else ""

    values = emails.values_for(t) | {
        "payment_url": lambda: link.url if link else "",
        "suspension_date": lambda: date_of(Action.SUSPEND),
        "offboarding_date": lambda: date_of(Action.OFFBOARD),
    }
    written = blueprint.mail.email_templates.write(kind, language, blueprint.default_language, values)
    await tx.publish(TOPIC, asdict(OutgoingEmail(f"{kind}.{uuid4()}", tenant.order.owner_email, **asdict(written))))
    await audit.record(tx.db, ACTOR, "billing-mail", tenant.subdomain, written.subject, tenant_id=tenant.id)


async def deliver(services: Services, message: Message) -> None:
    await services.mail(OutgoingEmail(**message.payload)).ensure()
