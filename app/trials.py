"""The checks of `doctor` that do what a run would do, and then clear up."""

import asyncio
import ipaddress
import re
import secrets
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager
from datetime import timedelta
from urllib.parse import urlsplit

import sqlalchemy as sa

from app.database.connect import connection
from app.erp.copying import programs
from app.erp.database import TenantDatabase
from app.erp.extensions import Extensions
from app.keycloak.admin import Api
from app.keycloak.copying import database as keycloak_database
from app.keycloak.realms import Realm
from app.keycloak.users import send_password_link
from app.saga.errors import Permanent, StepError
from app.tenants.backups.stored import archives_of
from app.tenants.platform import OWNERS_REALM, mail_settings
from app.tenants.services import Services

OLDEST_POSTGRES = 15
OLDEST_KEYCLOAK = (26, 4)  # Before that, `update-email` is a preview feature.

_TRIAL = "A trial by tenantry doctor"
# Keycloak's own idea of an address that is not external.
_PRIVATE = (
    "127.0.0.0/8",
    "10.0.0.0/8",
    "172.16.0.0/12",
    "192.168.0.0/16",
    "169.254.0.0/16",
    "::1",
    "fc00::/7",
    "fe80::/10",
)


async def require_supported_postgres(url: str) -> None:
    async with connection(url) as db:
        if (version := db.get_server_version().major) < OLDEST_POSTGRES:
            raise Permanent(f"It is version {version}.", f"Upgrade it to PostgreSQL {OLDEST_POSTGRES} or later.")


async def require_supported_keycloak(services: Services) -> None:
    """Keycloak tells its version only to an administrator of `master`, and in a realm's export."""
    async with _trial_realm(services) as realm:
        version = (await realm.export() or {})["keycloakVersion"]
    features = (await services.keycloak.root.get("serverinfo")).get("features", ())
    if fault := why_unsupported(version, {each["name"] for each in features if not each["enabled"]}):
        raise Permanent(fault)


def why_unsupported(keycloak_version: str, disabled_features: Collection[str]) -> str | None:
    major, minor = map(int, re.findall(r"\d+", keycloak_version)[:2])
    if not (major == OLDEST_KEYCLOAK[0] and minor >= OLDEST_KEYCLOAK[1]):
        supported = "{0}.{1} and later versions of {0}".format(*OLDEST_KEYCLOAK)
        return f"It is version {keycloak_version}, and this release of Tenantry supports Keycloak {supported}."
    if "UPDATE_EMAIL" in disabled_features:
        return "Its feature update-email is disabled, so a changed address would not be verified. Enable it."
    return None


async def make_a_database(services: Services) -> None:
    name, password = f"tenantry_doctor_{secrets.token_hex(4)}", secrets.token_hex(16)
    await services.erp.require_rights()
    database = TenantDatabase(services.erp, name, name, password)
    try:
        await database.ensure()
        await Extensions(services.erp.existing(name), services.blueprint.erp.extensions).ensure()
        async with services.erp.login(name, password).connect() as db:
            await db.execute(sa.text("CREATE TABLE trial ()"))
    finally:
        await database.remove()


async def make_a_backup(services: Services) -> None:
    archives, folder = archives_of(services), f"doctor-{secrets.token_hex(4)}"
    try:
        archive = archives.new(folder)
        await archive.write_json("trial.json", _TRIAL)
        await archive.finish()
        await (await archives.open(folder)).verify()
    finally:
        await archives.store.delete_under(folder)


async def find_pg_dump(services: Services) -> None:
    async with services.erp.as_admin() as admin:
        await programs.for_server(admin.get_server_version().major, services.postgres_bin)


async def read_secrets(keycloak_database_url: str) -> None:
    async with keycloak_database.snapshot(keycloak_database_url) as db:
        await db.try_every_query()


async def have_keycloak_send_a_mail(services: Services) -> None:
    """Has Keycloak mail a password link to the blueprint's sender.

    The link leads nowhere, since the account is deleted.
    """
    if services.blueprint.shared_owners and services.keycloak is services.main.keycloak:
        await _mail_a_link(services.keycloak.realm(OWNERS_REALM), services.blueprint.mail.sender)
        return
    async with _trial_realm(services) as realm:
        await mail_settings(realm, services.mailer).ensure()
        await _mail_a_link(realm, services.blueprint.mail.sender)


async def have_keycloak_reach_the_owners(services: Services) -> None:
    """Has Keycloak call the owners' realm, at the address where it redeems an owner's code."""
    url = f"{services.main.addresses.internal}/realms/{OWNERS_REALM}/.well-known/openid-configuration"
    async with _trial_realm(services) as realm:
        try:
            await realm.add("identity-provider", "import-config", body={"providerId": "oidc", "fromUrl": url})
        except StepError as error:
            remedy = "Every cell’s Keycloak must reach TENANTRY_KEYCLOAK_URL, or owners cannot sign in there."
            raise Permanent(f"It cannot read {url}. {error.problem.cause}", remedy) from error


@asynccontextmanager
async def _trial_realm(services: Services) -> AsyncIterator[Api]:
    realm = services.keycloak.realm(f"tenantry_doctor_{secrets.token_hex(4)}")
    try:
        await Realm(realm, _TRIAL).ensure()
        yield realm
    finally:
        await realm.delete()


async def _mail_a_link(realm: Api, address: str) -> None:
    name = f"tenantry-doctor-{secrets.token_hex(4)}"
    await realm.post("users", body={"username": name, "email": address, "firstName": _TRIAL, "enabled": True})
    found = await realm.get("users", email=address, exact=True)
    if not found or found[0].get("firstName") != _TRIAL:
        raise Permanent(f"An account in {OWNERS_REALM} has the address {address}, so no test mail was sent.")
    try:
        await send_password_link(realm, found[0]["id"], address, timedelta(minutes=1))
    finally:
        await realm.delete("users", found[0]["id"])


async def require_https_unless_private(*urls: str) -> None:
    for address in (urlsplit(url) for url in urls):
        if address.scheme == "http" and not await _is_private(address.hostname or ""):
            raise Permanent(
                f"{address.geturl()} is neither https nor private, so Keycloak refuses it as a provider’s address.",
                "Reach Keycloak through https.",
            )


async def _is_private(host: str) -> bool:
    try:
        found = await asyncio.get_running_loop().getaddrinfo(host, None)
    except OSError:
        return False
    first = ipaddress.ip_address(found[0][4][0])
    return any(first in ipaddress.ip_network(network) for network in _PRIVATE)
