"""The one place that builds things and connects them."""

import asyncio
import os
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from uuid import UUID

import structlog
from sqlalchemy.ext.asyncio import AsyncEngine

from app.access.sessions import Sessions
from app.approvals import desk, identity
from app.approvals.participants import Participants
from app.archives.archive import Archives
from app.archives.cipher import Key
from app.archives.store import STORE, Store
from app.blueprint.loading import load_blueprint, secret_variables
from app.blueprint.model import Blueprint
from app.cells import MAIN, load_cells
from app.compat.old_sagas import OLD_VERSIONS, offboard_tenant_2
from app.database.connect import named_lock, pooled
from app.erp.server import ERP_SERVER
from app.keycloak.admin import KEYCLOAK
from app.keycloak.oidc import RelyingParty
from app.messaging.alerts import MailAlerts
from app.messaging.brokers import broker_at
from app.messaging.brokers.base import BROKER, Reading
from app.messaging.bus import Bus
from app.messaging.http import Caller
from app.messaging.limits import ConcurrencyLimits
from app.messaging.smtp import SMTP, Mailer
from app.messaging.wakeups import REDIS, Wakeups
from app.messaging.webhooks import Endpoint
from app.orchestration import plugins
from app.orchestration.build import Builder
from app.orchestration.catalog import REGISTRATIONS, Catalog
from app.saga.definition import Saga
from app.saga.delivery import inbox
from app.saga.delivery.outbox import OUTSIDE
from app.saga.operating import batches
from app.saga.running import finished_runs
from app.saga.running.engine import Dependency, Engine, Probe
from app.saga.storage.lanes import Lanes
from app.saga.storage.outgoing import Message, Route
from app.settings import ConfigError, Settings, worth_scrubbing
from app.tenants import announcing, deciding, entry_point, placement, records, signups
from app.tenants.adoption import adopting
from app.tenants.adoption.saga import adopt_tenant
from app.tenants.cell import cells_from
from app.tenants.erp import erp_link
from app.tenants.erp.outside import ExternalErp
from app.tenants.erp.saga import provision_erp
from app.tenants.erp.titles import titled
from app.tenants.erp_events import SeedingCompleted, SubdomainCreated
from app.tenants.fleet import rollouts
from app.tenants.importing import imports
from app.tenants.migration import people
from app.tenants.migration.saga import migrate_tenant
from app.tenants.operating import bulk
from app.tenants.operations import labels
from app.tenants.operations.offboard import resources, saga
from app.tenants.operations.registry import OPERATIONS
from app.tenants.operations.repair.operation import start_for_roll_out
from app.tenants.operations.restore.former_copy import delete_former_copy
from app.tenants.order import LABELS
from app.tenants.platform import CONSOLE_CLIENT, OPERATORS_REALM
from app.tenants.provision.saga import provision_tenant
from app.tenants.services import Services
from app.tenants.subscription import notices
from app.wording import capitalised

BUILT_IN: tuple[Saga[Any], ...] = (
    provision_tenant,
    provision_erp,
    migrate_tenant,
    adopt_tenant,
    delete_former_copy,
    *(operation.saga for operation in OPERATIONS.values()),
    *identity.SAGAS.values(),
    *OLD_VERSIONS,
)
DEPENDENCIES = {
    KEYCLOAK: "Keycloak",
    SMTP: "the mail server",
    ERP_SERVER: "the tenants’ database server",
    REDIS: "Redis",
    BROKER: "the broker",
    STORE: "the backup store",
    placement.ROOM: "room in a cell",
}
FINISHED_WEBHOOK, ALERT_WEBHOOK, ALERT_MAIL = "webhook.run.finished", "webhook.alert", "mail.alert"
TENANT_WEBHOOK = "webhook.tenant"
TRACE_ENDED = "tenantry.trace-ended"


@dataclass(frozen=True)
class Tenantry:
    """The assembled application: its settings, services, engine and messaging."""

    settings: Settings
    services: Services
    engine: Engine
    wakeups: Wakeups
    bus: Bus
    catalog: Catalog
    sessions: Sessions
    routes: dict[str, Route]  # where the outbox delivers each topic
    fixed_subscriptions: dict[str, inbox.Handler]
    batch_handlers: dict[str, batches.Handler]
    fixed_readings: dict[str, Reading] = field(default_factory=dict)

    @property
    def db(self) -> AsyncEngine:
        return self.engine.db

    @property
    def blueprint(self) -> Blueprint:
        return self.services.blueprint

    def offered_sagas(self) -> list[Saga[Any]]:
        """Returns the newest version of each saga, without what the blueprint has turned off."""
        newest = [self.engine.sagas[name, version] for name, version in sorted(self.engine.newest.items())]
        return [saga.with_parts(self.blueprint.has) for saga in newest if self.blueprint.has(saga.part)]

    def subscriptions(self) -> dict[str, inbox.Handler]:
        """Returns the handler for each topic that is read from the broker."""
        return self.catalog.subscriptions() | self.fixed_subscriptions

    def reading_of(self, topic: str) -> Reading:
        return (self.catalog.readings | self.fixed_readings).get(topic, Reading())


@asynccontextmanager
async def wired(settings: Settings) -> AsyncIterator[Tenantry]:
    """Builds the application. It connects to nothing yet, so that it works while any of the servers is down."""
    services, wakeups = _services(settings), Wakeups(settings.redis_url)
    bus = Bus(broker_at(settings.broker_url or settings.redis_url))
    caller = Caller(settings.http_allowed_hosts, settings.http_secrets)
    engine = _engine(settings, services, wakeups, bus)
    catalog = Catalog(
        engine,
        Builder(caller, bus, settings, services.secrets),
        [saga.name for saga in BUILT_IN],
        provision_tenant,
        (*LABELS, "tenant_id", *(["own_fields"] if services.blueprint.fields else [])),
        undone_by=saga.for_tenants_of,
        heir_of=records.latest_run_after,
        formerly_undone_by=[partial(saga.for_tenants_of, base=offboard_tenant_2)],
    )
    engine.discover = catalog.refresh
    participants = Participants(engine, settings.outside_participants, settings.console_url)
    erp_routes, erp_subscriptions = _erp(settings, engine, bus)
    cloud_events: Route = partial(bus.send, content_type="application/cloudevents+json")
    routes = (
        dict[str, Route]({OUTSIDE: bus.send, announcing.TOPIC: cloud_events})
        | finished_runs.routes(engine)
        | participants.routes()
        | {resources.TENANT_DELETED: inbox.route_to(engine, desk.on_tenant_deleted)}
        | {signups.TOPIC: partial(signups.deliver, engine), notices.TOPIC: partial(notices.deliver, services)}
        | erp_routes
        | _notices(settings, services)
    )
    subscriptions = participants.subscriptions() | erp_subscriptions
    subscriptions |= {REGISTRATIONS: catalog.on_registration} if settings.register_by_message else {}
    readings = participants.readings()
    async with AsyncExitStack() as stack:
        keycloaks = [cell.keycloak.close for cell in services.cells.values() if cell.has_own(KEYCLOAK)]
        for close in (services.db.dispose, *keycloaks, wakeups.close, bus.broker.close, caller.close):
            stack.push_async_callback(close)
        routes |= _tracing(engine, stack)
        sessions = Sessions(services.db, _console_client(settings, services))
        yield Tenantry(
            settings,
            services,
            engine,
            wakeups,
            bus,
            catalog,
            sessions,
            routes,
            subscriptions,
            _batch_handlers(),
            readings,
        )


def _batch_handlers() -> dict[str, batches.Handler]:
    """Returns the handler for the items of each kind of batch."""
    in_bulk = {
        each.saga.name: partial(entry_point.start_bulk_item, each) for each in OPERATIONS.values() if each.in_bulk
    }
    others = {imports.KIND: imports.submit_row, rollouts.KIND: start_for_roll_out, adopting.KIND: adopting.start_item}
    return {**bulk.HANDLERS, **in_bulk, **others}


def _services(settings: Settings) -> Services:
    cells = cells_from(load_cells(settings))
    blueprint, main = load_blueprint(settings.blueprint, settings.app_url, list(cells)), cells[MAIN]
    variables = secret_variables(blueprint)
    of_cells = [secret for cell in cells.values() for secret in cell.settings.secrets()]
    return Services(
        blueprint=blueprint,
        db=pooled(settings.database_url),
        keycloak=main.keycloak,
        addresses=main.addresses,
        erp=main.erp,
        cells=cells,
        servers=main.servers,
        mailer=Mailer.from_url(settings.smtp_url, blueprint.mail.sender, blueprint.product_name),
        derive_secret=settings.derive,
        lock=partial(named_lock, settings.database_url),
        erp_is_outside=settings.erp_service != "builtin",
        secret_variables=variables,
        event_topics=[announcing.TOPIC, *([TENANT_WEBHOOK] if settings.webhook_url else [])],
        secrets=worth_scrubbing([*settings.secrets(), *of_cells, *variables.values()]),
        dns_server=settings.dns_server,
        archives=_archives(settings),
        postgres_bin=settings.postgres_bin,
        require_approval=_needing_approval(settings),
        buyer_url=settings.buyer_url or settings.console_url,
    )


def _needing_approval(settings: Settings) -> frozenset[str]:
    if unknown := [name for name in settings.require_approval if name not in deciding.NAMES]:
        known = ", ".join(deciding.NAMES)
        raise ConfigError(f"TENANTRY_REQUIRE_APPROVAL: There is no operation {unknown[0]}. There are: {known}.")
    return frozenset(settings.require_approval)


def _archives(settings: Settings) -> Archives | None:
    if not (settings.backup_url and settings.backup_key):
        return None
    return Archives(Store.at(settings.backup_url), [*map(Key, (settings.backup_key, *settings.backup_old_keys))])


def _engine(settings: Settings, services: Services, wakeups: Wakeups, bus: Bus) -> Engine:
    alerts = {ALERT_WEBHOOK: settings.webhook_url, ALERT_MAIL: settings.alert_email}
    engine = Engine(
        services.db,
        wakeups,
        services,
        dependencies=_dependencies(settings, services, wakeups, bus),
        lanes=Lanes("cell", list(services.cells)),
        secrets=list(services.secrets),
        finish_topics=[FINISHED_WEBHOOK] if settings.webhook_url else [],
        alert_topics=[topic for topic, address in alerts.items() if address],
        label_of=partial(labels.of_entry, terms=services.blueprint.terms),
    )
    engine.register([*(titled(saga, services.blueprint.terms) for saga in BUILT_IN), *plugins.sagas()])
    return engine


def _dependencies(settings: Settings, services: Services, wakeups: Wakeups, bus: Bus) -> dict[str, Dependency]:
    limited: dict[str, tuple[Probe, int]] = {SMTP: (services.mailer.probe, settings.smtp_limit)}
    for cell in services.cells.values():
        limited.setdefault(cell.servers[KEYCLOAK], (cell.keycloak.probe, cell.settings.keycloak_limit))
        limited.setdefault(cell.servers[ERP_SERVER], (cell.erp.probe, cell.settings.erp_limit))
    unlimited: dict[str, Probe] = {REDIS: wakeups.probe, BROKER: bus.broker.probe}
    unlimited |= {STORE: services.archives.store.probe} if services.archives else {}
    limits = ConcurrencyLimits(wakeups.redis, {name: limit for name, (_, limit) in limited.items()})
    return {
        name: Dependency(capitalised(title_of(name)), probe, partial(limits.slot, name), name in DEPENDENCIES)
        for name, (probe, _) in limited.items()
    } | {name: Dependency(capitalised(title_of(name)), probe) for name, probe in unlimited.items()}


def title_of(dependency: str) -> str:
    kind, _, cell = dependency.partition(":")
    return DEPENDENCIES.get(kind, kind) + (f" in {cell}" if cell else "")


def _console_client(settings: Settings, services: Services) -> RelyingParty:
    callback = f"{settings.console_url}/login/callback"
    return RelyingParty(
        services.addresses, OPERATORS_REALM, CONSOLE_CLIENT, callback, settings.derive("console-client")
    )


def _erp(settings: Settings, engine: Engine, bus: Bus) -> tuple[dict[str, Route], dict[str, inbox.Handler]]:
    """Returns the outbox routes and the broker subscriptions for the ERP's events.

    The built-in ERP side gets its events straight from the outbox, so that a flushed Redis cannot lose one.
    """
    routes = {
        SubdomainCreated.topic: inbox.route_to(engine, erp_link.on_subdomain_created),
        SeedingCompleted.topic: inbox.route_to(engine, erp_link.on_seeding_completed),
        people.IDENTITY_UPDATED: inbox.route_to(engine, people.on_identity_updated),
    }
    if settings.erp_service == "builtin":
        return routes, {}
    namespace = settings.erp_service.partition(":")[2] or None
    outside = ExternalErp(bus, namespace, has_exchanges=(settings.broker_url or "").startswith("amqp"))

    async def here_and_there(message: Message) -> None:
        await outside.send(message)
        await routes[people.IDENTITY_UPDATED](message)

    theirs = {SubdomainCreated.topic: outside.send, people.IDENTITY_UPDATED: here_and_there}
    return routes | theirs, {outside.answer_topic: erp_link.on_seeding_completed}


def _notices(settings: Settings, services: Services) -> dict[str, Route]:
    routes: dict[str, Route] = {}
    if settings.webhook_url and settings.webhook_secret:
        routes[FINISHED_WEBHOOK] = Endpoint(settings.webhook_url, settings.webhook_secret, "run.finished").deliver
        routes[ALERT_WEBHOOK] = Endpoint(settings.webhook_url, settings.webhook_secret, "alert").deliver
        routes[TENANT_WEBHOOK] = Endpoint(settings.webhook_url, settings.webhook_secret, "").deliver_cloud_event
    if settings.alert_email:
        recipients = settings.alert_email.replace(",", " ").split()
        routes[ALERT_MAIL] = MailAlerts(services.mailer, services.ledger, recipients, settings.console_url).deliver
    return routes


def _tracing(engine: Engine, stack: AsyncExitStack) -> dict[str, Route]:
    """Sets up the export of traces, if OpenTelemetry's own environment variables configure it."""
    if not (os.environ.get("OTEL_EXPORTER_OTLP_ENDPOINT") or os.environ.get("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT")):
        return {}
    try:
        from app.messaging.otel import Exporter
    except ModuleNotFoundError:  # the variable may be meant for other programs
        structlog.get_logger().warning("no traces are exported: install Tenantry with its extra `otel`")
        return {}
    engine.tracer = exporter = Exporter(engine.secrets)
    engine.finish_topics = [*engine.finish_topics, TRACE_ENDED]
    stack.push_async_callback(asyncio.to_thread, exporter.close)

    async def end_trace(message: Message) -> None:
        exporter.run_ended(await engine.load(UUID(message.payload["run_id"])))

    return {TRACE_ENDED: end_trace}
