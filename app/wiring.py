"""The one place that builds things and connects them."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import partial

from sqlalchemy.ext.asyncio import AsyncEngine

from app.access.sessions import Sessions
from app.database.connect import named_lock, pooled
from app.erp.server import ERP_SERVER, Server
from app.keycloak.admin import KEYCLOAK, Admin
from app.keycloak.brokering import Addresses
from app.keycloak.oidc import RelyingParty
from app.messaging.alerts import MailAlerts
from app.messaging.smtp import SMTP, Mailer
from app.messaging.wakeups import REDIS, Wakeups
from app.messaging.webhooks import Endpoint
from app.saga import aftermath, batches, inbox
from app.saga.engine import Dependency, Engine
from app.saga.outbox import Route
from app.settings import Settings
from app.tenants import bulk, drift, erp_link
from app.tenants.blueprint import Blueprint, load_blueprint
from app.tenants.erp_events import SeedingCompleted, SubdomainCreated
from app.tenants.importing import imports
from app.tenants.migration import people
from app.tenants.migration.saga import invite, migrate_tenant
from app.tenants.offboarding import offboard_tenant
from app.tenants.platform import CONSOLE_CLIENT, OPERATORS_REALM
from app.tenants.provision.saga import provision_tenant
from app.tenants.provision_erp import provision_erp
from app.tenants.repair import repair_tenant
from app.tenants.services import Services

FINISHED_WEBHOOK, ALERT_WEBHOOK, ALERT_MAIL = "webhook.run.finished", "webhook.alert", "mail.alert"


@dataclass(frozen=True)
class Tenantry:
    settings: Settings
    services: Services
    engine: Engine
    wakeups: Wakeups
    sessions: Sessions
    routes: dict[str, Route]  # where the outbox delivers each topic

    @property
    def batch_handlers(self) -> dict[str, batches.Handler]:
        return bulk.HANDLERS | {imports.KIND: imports.submit_row, drift.KIND: drift.repair_item}

    @property
    def db(self) -> AsyncEngine:
        return self.engine.db

    @property
    def blueprint(self) -> Blueprint:
        return self.services.blueprint


@asynccontextmanager
async def wired(settings: Settings) -> AsyncIterator[Tenantry]:
    """Connects to nothing yet, so that it works while any of the servers is down."""
    services = _services(settings, load_blueprint(settings.blueprint, settings.app_url))
    wakeups = Wakeups(settings.redis_url)
    engine = Engine(
        services.db,
        wakeups,
        services,
        dependencies={
            KEYCLOAK: Dependency("Keycloak", services.keycloak.probe),
            SMTP: Dependency("The mail server", services.mailer.probe),
            ERP_SERVER: Dependency("The ERP’s database server", services.erp.probe),
            REDIS: Dependency("Redis", wakeups.probe),
        },
        secrets=settings.secrets(),
        finish_topics=[FINISHED_WEBHOOK] if settings.webhook_url else [],
        alert_topics=[
            topic for topic, to in ((ALERT_WEBHOOK, settings.webhook_url), (ALERT_MAIL, settings.alert_email)) if to
        ],
    )
    engine.register([provision_tenant, provision_erp, migrate_tenant, invite, repair_tenant, offboard_tenant])
    console = RelyingParty(
        services.addresses,
        OPERATORS_REALM,
        CONSOLE_CLIENT,
        redirect_uri=f"{settings.console_url}/login/callback",
        secret=settings.derive("console-client"),
    )
    try:
        yield Tenantry(settings, services, engine, wakeups, Sessions(services.db, console), _routes(settings, engine))
    finally:
        await wakeups.close()
        await services.keycloak.close()
        await services.db.dispose()


def _services(settings: Settings, blueprint: Blueprint) -> Services:
    return Services(
        blueprint=blueprint,
        db=pooled(settings.database_url),
        keycloak=Admin(
            settings.keycloak_url,
            client_id=settings.keycloak_client_id,
            client_secret_key=settings.keycloak_client_secret,
        ),
        addresses=Addresses(settings.keycloak_public_url or settings.keycloak_url, settings.keycloak_url),
        erp=Server(settings.erp_database_url or settings.database_url),
        mailer=Mailer.from_url(settings.smtp_url, blueprint.mail.sender, blueprint.product_name),
        derive_secret=settings.derive,
        lock=partial(named_lock, settings.database_url),
    )


def _routes(settings: Settings, engine: Engine) -> dict[str, Route]:
    routes = aftermath.routes(engine) | {
        SubdomainCreated.topic: inbox.route_to(engine, erp_link.on_subdomain_created),
        people.IDENTITY_UPDATED: inbox.route_to(engine, people.on_identity_updated),
        SeedingCompleted.topic: inbox.route_to(engine, erp_link.on_seeding_completed),
    }
    if settings.webhook_url and settings.webhook_secret:
        routes[FINISHED_WEBHOOK] = Endpoint(settings.webhook_url, settings.webhook_secret, "run.finished").deliver
        routes[ALERT_WEBHOOK] = Endpoint(settings.webhook_url, settings.webhook_secret, "alert").deliver
    if settings.alert_email:
        recipients = settings.alert_email.replace(",", " ").split()
        routes[ALERT_MAIL] = MailAlerts(
            engine.services.mailer, engine.services.ledger, recipients, settings.console_url
        ).deliver
    return routes
