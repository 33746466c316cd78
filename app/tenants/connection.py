"""What the company's application needs in order to serve a tenant."""

import asyncio
from dataclasses import dataclass
from uuid import UUID

from sqlalchemy.ext.asyncio import AsyncConnection

from app.blueprint.parts import Part
from app.database.urls import for_others
from app.keycloak.realms import Realm
from app.saga.errors import Transient
from app.saga.running.engine import Engine
from app.tenants import records
from app.tenants.announcing import issuer_of
from app.tenants.inventory import InventoryState
from app.tenants.services import Services
from app.tenants.spec import Spec, subdomain_for

KEYCLOAK_TIMEOUT = 2  # seconds; a request of the application's may be waiting for the answer


@dataclass(frozen=True)
class Connection:
    """A tenant's connection details: its issuer, database URL and client secrets."""

    tenant_id: UUID
    subdomain: str
    stage: str
    revision: int
    cell: str | None
    issuer: str
    database_url: str | None
    client_secrets: dict[str, str]


async def connection_of(engine: Engine, subdomain: str) -> Connection:
    """Returns a tenant's connection details. Raises StepError if Keycloak is unavailable.

    A tenant that is unfinished or gone has no database URL and no secrets. The name of an adopted realm, which is all
    that an application can read from a token, is accepted in place of the subdomain.
    """
    async with engine.snapshot() as db:
        tenant = await _by_realm(db, subdomain) or await records.by_subdomain(db, subdomain)
        issuer = await issuer_of(db, engine.services, tenant.id)
    services, url, secrets = engine.services.in_cell(tenant.cell), None, {}
    if tenant.activated_at and not tenant.released_at:
        t = InventoryState(None, engine, tenant.spec.as_state())
        await t.load_memory()
        try:
            async with asyncio.timeout(KEYCLOAK_TIMEOUT):
                secrets = await _client_secrets(t, tenant.realm)
        except TimeoutError:
            cause = f"Keycloak did not give the client secrets within {KEYCLOAK_TIMEOUT} s."
            raise Transient(cause, "Ask again, or go on with the last answer.") from None
        url = database_url(services, tenant.spec)
    return Connection(tenant.id, tenant.subdomain, tenant.stage, tenant.revision, tenant.cell, issuer, url, secrets)


async def _by_realm(db: AsyncConnection, realm: str) -> records.TenantRecord | None:
    tenant = await records.find(db, subdomain=subdomain_for(realm)) if realm.isprintable() else None
    return tenant if tenant and tenant.realm == realm else None


def database_url(services: Services, spec: Spec) -> str | None:
    """Returns the URL at which a tenant's own role reaches its database, if Tenantry looks after that."""
    database = spec.database
    if not database.is_managed:
        return None
    login = services.erp_login(spec.order.subdomain, str(spec.tenant_id), database.adopted_name, prefix=database.prefix)
    return for_others(login.url)


async def _client_secrets(t: InventoryState, realm_name: str) -> dict[str, str]:
    """Returns the secrets of the realm file's clients, as Keycloak has them now.

    Clients that the tenant added are the tenant's own, and are left out.
    """
    entries = t.inventory.entries.items()
    ours = {e.id for key, e in entries if key.startswith("realm/client:") and not e.applied.get("built_in")}
    realm = t.services.keycloak.realm(realm_name, t.inventory)
    if not (t.has(Part.TEMPLATE) and await Realm(realm, "", owner=t.tenant_id).ours()):
        return {}
    return {
        each["clientId"]: each["secret"]
        for each in await realm.get("clients")
        if each["id"] in ours and each.get("secret")
    }
