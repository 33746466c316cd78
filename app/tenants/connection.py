"""What the company's application needs in order to serve a tenant."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass, field, replace
from uuid import UUID

from sqlalchemy.ext.asyncio import AsyncConnection

from app.blueprint.parts import Part
from app.database.urls import for_others
from app.keycloak.realms import Realm
from app.saga.errors import NotFound, Transient
from app.saga.run import Json
from app.saga.running.engine import Engine
from app.tenants import features, hosts, records
from app.tenants.announcing import issuer_of
from app.tenants.inventory import InventoryState
from app.tenants.provision.outputs import outputs_of
from app.tenants.services import Services
from app.tenants.spec import Spec, subdomain_for

KEYCLOAK_TIMEOUT = 2  # seconds; a request of the application's may be waiting for the answer


@dataclass(frozen=True)
class Connection:
    """A tenant's connection details: all that the catalog returns."""

    tenant_id: UUID
    subdomain: str
    stage: str
    revision: int
    cell: str | None
    issuer: str
    database_url: str | None
    client_secrets: dict[str, str] = field(default_factory=dict)
    features: Json = field(default_factory=dict)
    fields: dict[str, str] = field(default_factory=dict)  # the company's own, and the package
    outputs: Json = field(default_factory=dict)  # of the blueprint's own steps
    hosts: list[str] = field(default_factory=list)
    is_sandbox: bool = False


async def connection_of(engine: Engine, subdomain: str, with_secrets: bool = True) -> Connection:
    """Returns the connection details of the tenant with this subdomain.

    The name of an adopted realm, which is all that an application can read from a token, is accepted in its place.
    """
    async with engine.snapshot() as db:
        tenant = await _by_realm(db, subdomain) or await records.by_subdomain(db, subdomain)
    return await connection_for(engine, tenant, with_secrets)


async def tenant_at(engine: Engine, typed: str) -> records.TenantRecord:
    """Returns the tenant that is served at a host name. Raises NotFound if there is none."""
    with suppress(ValueError):
        host = hosts.parse(typed)
        subdomain = hosts.subdomain_in(engine.services.blueprint, host)
        async with engine.autocommit_connection() as db:
            if tenant := await (records.find(db, subdomain=subdomain) if subdomain else records.with_domain(db, host)):
                return tenant
    raise NotFound(f"No tenant is served at {typed[:100]!r}.")


async def connection_for(engine: Engine, tenant: records.TenantRecord, with_secrets: bool = True) -> Connection:
    """Returns a tenant's connection details. Raises StepError if its secrets are wanted and Keycloak is unavailable.

    A tenant that is unfinished or gone has no database URL, secrets or features.
    """
    spec, t = tenant.spec, InventoryState(None, engine, tenant.spec.as_state())
    async with engine.autocommit_connection() as db:
        issuer = await issuer_of(db, engine.services, tenant.id)
    fields = t.own_fields | ({"package": spec.order.package} if spec.order.package else {})
    found = Connection(
        tenant.id, tenant.subdomain, tenant.stage, tenant.revision, tenant.cell, issuer, None, {}, fields=fields
    )
    found = replace(found, is_sandbox=spec.is_sandbox)
    if tenant.released_at or not tenant.activated_at:
        return found
    await t.load_memory()
    try:
        async with asyncio.timeout(KEYCLOAK_TIMEOUT):
            secrets = await _client_secrets(t, tenant.realm) if with_secrets else {}
    except TimeoutError:
        cause = f"Keycloak did not give the client secrets within {KEYCLOAK_TIMEOUT} s."
        raise Transient(cause, "Ask again, or go on with the last answer.") from None
    return replace(
        found,
        database_url=database_url(t.services, spec),
        client_secrets=secrets,
        features=features.applied_in(t.inventory),
        outputs=await outputs_of(engine, spec),
        hosts=hosts.of_tenant(t.services.blueprint, tenant.subdomain, spec.domains),
    )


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
    """Returns the secrets of the clients of the realm file and its layers, as Keycloak has them now.

    Clients that the tenant added are the tenant's own, and are left out.
    """
    entries = t.inventory.entries.items()
    of_the_file = [
        e for key, e in entries if key.startswith("realm/client:") and ("sort" in e.applied or t.has(Part.TEMPLATE))
    ]
    ours = {each.id for each in of_the_file if not each.applied.get("built_in")}
    realm = t.services.keycloak.realm(realm_name, t.inventory)
    if not (ours and await Realm(realm, "", owner=t.tenant_id).ours()):
        return {}
    return {
        each["clientId"]: each["secret"]
        for each in await realm.get("clients")
        if each["id"] in ours and each.get("secret")
    }
