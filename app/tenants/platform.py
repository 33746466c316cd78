"""The two realms that exist before any tenant: the owners' and the operators'."""

from collections.abc import Callable, Iterable

from app.blueprint.tenant_file import OWNERS_PROVIDER
from app.keycloak.addresses import VerifiedChanges
from app.keycloak.admin import Api
from app.keycloak.base import MARK
from app.keycloak.clients import Client, Mapper, code_flow, roles_claim
from app.keycloak.groups import Role
from app.keycloak.realms import Events, MailSettings, NamesAsTyped, ProfileAttribute, Realm, Settings
from app.messaging.smtp import Mailer
from app.saga.resource import Resource
from app.saga.run import Json
from app.tenants.services import Services

OWNERS_REALM = OWNERS_PROVIDER
OPERATORS_REALM = "tenantry-operators"
CONSOLE_CLIENT = "tenantry-console"

OPERATORS_EVENT_DAYS = 365

_DAY = 24 * 60 * 60


def owners_realm(services: Services) -> list[Resource]:
    realm, blueprint = services.keycloak.realm(OWNERS_REALM), services.blueprint
    # Whatever tenants' realms allow, nobody may sign up here, share an address or choose their user name.
    refused = ("registrationAllowed", "duplicateEmailsAllowed", "editUsernameAllowed", "registrationEmailAsUsername")
    closed = dict.fromkeys(refused, False) | {"loginWithEmailAllowed": True}
    return [
        Realm(realm, blueprint.product_name),
        Settings(realm, "Login settings", blueprint.realm.login | closed),
        VerifiedChanges(realm),
        *stored_events(realm, blueprint.realm.event_expiry_days),
        mail_settings(realm, services.mailer, services.derive_secret),
        NamesAsTyped(realm),
        ProfileAttribute(realm, MARK, "Created by Tenantry for"),
    ]


def operators_realm(services: Services, redirect_uri: str, secret: str, roles: Iterable[str]) -> list[Resource]:
    realm = services.keycloak.realm(OPERATORS_REALM)
    console = Client(realm, CONSOLE_CLIENT, code_flow([redirect_uri], public=False), secret=secret)
    return [
        Realm(realm, "Tenantry"),
        Settings(realm, "Login settings", {"bruteForceProtected": True, "registrationAllowed": False}),
        *stored_events(realm, OPERATORS_EVENT_DAYS),
        NamesAsTyped(realm),
        *(Role(realm, role) for role in roles),
        console,
        Mapper(realm, console, roles_claim("roles")),
    ]


def stored_events(realm: Api, days: int, adjusted: Callable[[Json], Json] = dict) -> list[Resource]:
    stored = adjusted({"eventsEnabled": True, "eventsExpiration": days * _DAY, "adminEventsEnabled": True})
    expiry = adjusted({"attributes": {"adminEventsExpiration": str(days * _DAY)}})
    return [
        Events(realm, f"Login and admin events stored, login events for {days} days", stored, slot="settings:events"),
        Settings(realm, f"Admin events expiring after {days} days", expiry, slot="settings:admin-events"),
    ]


def mail_settings(
    realm: Api, mailer: Mailer, keyed_hash: Callable[[str], str] | None = None, slot: str | None = None
) -> MailSettings:
    server = {
        "host": mailer.host,
        "port": str(mailer.port),
        "from": mailer.sender,
        "fromDisplayName": mailer.sender_name,
        "ssl": str(mailer.scheme == "smtps").lower(),
        "starttls": str(mailer.scheme == "smtp+starttls" or mailer.upgrades_if_offered).lower(),
        "auth": str(bool(mailer.username)).lower(),
    } | ({"user": mailer.username} if mailer.username else {})
    hashed = keyed_hash(f"smtp-password:{mailer.password}")[:16] if keyed_hash and mailer.password else ""
    label = f"Mail through {mailer.host}:{mailer.port}"
    return MailSettings(realm, label, {"smtpServer": server}, mailer.password, hashed, slot=slot)
