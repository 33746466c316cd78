"""Steps 5–11: the realm and its settings."""

from datetime import timedelta

from app.blueprint.parts import Part
from app.keycloak.realm_file.reading import sets_names
from app.keycloak.realm_file.realm import RealmFromFile
from app.keycloak.realms import Events, NamesAsTyped, Settings, Themes
from app.keycloak.realms.prepopulated import PrepopulatedRealm
from app.saga.definition import Step, step
from app.saga.resource import Resource
from app.tenants.placement import Room
from app.tenants.platform import mail_settings, stored_events
from app.tenants.provision import brokering, clients, groups, users
from app.tenants.provision.state import TenantState


# With hundreds of realms, the first creation after a restart of Keycloak can take more than half a minute.
@step("CreateRealm", "Create the realm", timeout=timedelta(minutes=3))
def create_realm(t: TenantState) -> list[Resource]:
    if t.all_values.get("awaits_room"):
        return [Room()]
    if t.has(Part.TEMPLATE) or t.has_realm_layers:
        return [RealmFromFile(**vars(t.own_realm), contents=t.contents())]
    if t.is_handed_over:
        return [t.own_realm]
    return [PrepopulatedRealm(**vars(t.own_realm), later=lambda: {s.name: s.resources(t) for s in _BEGUN_WITH_IT})]


@step("EnableEventListeners", "Enable event listeners", part=Part.LISTENERS)
def enable_event_listeners(t: TenantState) -> list[Resource]:
    listeners = t.settings({"eventsListeners": t.blueprint.realm.event_listeners})["eventsListeners"]
    label = f"Event listeners: {', '.join(listeners) or 'none'}"
    return [Events(t.realm, label, {"eventsListeners": listeners}, slot="settings:listeners")]


@step("ConfigureRealmEvents", "Store login and admin events", part=Part.EVENTS)
def configure_realm_events(t: TenantState) -> list[Resource]:
    return stored_events(t.realm, t.blueprint.realm.event_expiry_days, t.settings)


@step("ConfigureLoginSettings", "Set login options", part=Part.LOGIN)
def configure_login_settings(t: TenantState) -> list[Resource]:
    has_rules = t.blueprint.realm.file.has_rules_for_names or (t.has_realm_layers and sets_names(t.layered.resources))
    login = Settings(t.realm, "Login settings", t.settings(t.blueprint.realm.login), slot="settings:login")
    return [login] if has_rules else [login, NamesAsTyped(t.realm)]


@step("ConfigureEmailSettings", "Set the mail server")
def configure_email_settings(t: TenantState) -> list[Resource]:
    if t.is_sandbox:  # Its users have the addresses of real people.
        return [Settings(t.realm, "No mail server, as in every sandbox", {"smtpServer": {"host": ""}})]
    return [mail_settings(t.realm, t.services.mailer, t.services.derive_secret, slot="settings:mail")]


@step("ConfigureSecurityHeaders", "Set security headers", part=Part.HEADERS)
def configure_security_headers(t: TenantState) -> list[Resource]:
    headers = t.settings({"browserSecurityHeaders": t.blueprint.realm.headers})
    return [Settings(t.realm, "Browser security headers", headers, slot="settings:headers")]


@step("UpdateTheme", "Apply the theme", optional=True, part=Part.THEMES)
def update_theme(t: TenantState) -> list[Resource]:
    themes = t.settings({str(kind): name for kind, name in t.blueprint.realm.themes.items()})
    return [Themes(t.realm, f"Themes: {', '.join(themes.values()) or 'none'}", themes, slot="settings:themes")]


# These read nothing of the order but the subdomain, so the rest can still be corrected once the realm is there.
_BEGUN_WITH_IT: list[Step[TenantState]] = [
    enable_event_listeners,
    configure_realm_events,
    configure_login_settings,
    configure_email_settings,
    configure_security_headers,
    update_theme,
    clients.create_angular_client,
    clients.create_mobile_client,
    clients.create_authentication_flow,
    clients.create_client_scopes,
    groups.create_groups_and_admin,
    brokering.create_first_broker_login_flow,
    brokering.configure_identity_brokering,
    users.bind_auth_flow,
    users.add_device_mapper,
]
