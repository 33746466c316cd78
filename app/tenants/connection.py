"""What the company's application needs in order to serve a tenant."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import JSONB

from app.blueprint.parts import Part
from app.database.urls import for_others
from app.keycloak.realms import Realm, frontend_url
from app.saga.errors import NotFound, Transient
from app.saga.run import Json
from app.saga.running.engine import Engine
from app.tenants import features, hosts, records
from app.tenants.announcing import issuer_in
from app.tenants.inventory import InventoryState
from app.tenants.provision.outputs import outputs_of
from app.tenants.services import Services
from app.tenants.spec import DATABASE_ROTATION, Spec, subdomain_for
from app.tenants.tables import inventory, tenants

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


@dataclass(frozen=True)
class Listing:
    """A tenant's record, with the entries of its inventory that the catalog needs. One query reads it all."""

    tenant: records.TenantRecord
    entries: Json


_entries = sa.select(sa.func.jsonb_object_agg(inventory.c.key, inventory.c.applied, type_=JSONB)).where(
    inventory.c.tenant_id == tenants.c.id, (inventory.c.key == features.KEY) | (inventory.c.key == frontend_url.KEY)
)
_listings = sa.select(tenants, _entries.scalar_subquery().label("entries"))
_BY_SUBDOMAIN = (
    _listings.where(tenants.c.subdomain == sa.bindparam("key"))
    .order_by(tenants.c.released_at.desc().nulls_first())
    .limit(1)
)
_BY_DOMAIN = _listings.where(tenants.c.domains.contains(sa.bindparam("key")), tenants.c.released_at.is_(None))


async def connection_of(engine: Engine, subdomain: str, with_secrets: bool = True) -> Connection:
    """Returns the connection details of the tenant with this subdomain.

    The name of an adopted realm, which is all that an application can read from a token, is accepted in its place.
    """
    found = None
    if subdomain.isprintable():
        found = await _find(engine, _BY_SUBDOMAIN, subdomain_for(subdomain))
        if not (found and found.tenant.realm == subdomain):
            found = await _find(engine, _BY_SUBDOMAIN, subdomain.lower())
    if found is None:
        raise NotFound(f"There is no tenant “{subdomain[:63]}”.")
    return await connection_for(engine, found, with_secrets)


async def listing_at(engine: Engine, typed: str) -> Listing:
    """Returns the tenant that is served at a host name. Raises NotFound if there is none."""
    with suppress(ValueError):
        host = hosts.parse(typed)
        subdomain = hosts.subdomain_in(engine.services.blueprint, host)
        if found := await (_find(engine, _BY_SUBDOMAIN, subdomain) if subdomain else _find(engine, _BY_DOMAIN, [host])):
            return found
    raise NotFound(f"No tenant is served at {typed[:100]!r}.")


async def connection_for(engine: Engine, listing: Listing, with_secrets: bool = True) -> Connection:
    """Returns a tenant's connection details. Raises StepError if its secrets are wanted and Keycloak is unavailable.

    A tenant that is unfinished or gone has no database URL, secrets or features.
    """
    tenant, spec = listing.tenant, listing.tenant.spec
    services = engine.services.in_cell(spec.order.cell)
    issuer = issuer_in(services, tenant.realm, listing.entries.get(frontend_url.KEY))
    fields = services.blueprint.defaults | spec.order.own_fields
    fields |= {"package": spec.order.package} if spec.order.package else {}
    basics = tenant.id, tenant.subdomain, tenant.stage, tenant.revision, tenant.cell, issuer
    if tenant.released_at or not tenant.activated_at:
        return Connection(*basics, None, fields=fields, is_sandbox=spec.is_sandbox)
    return Connection(
        *basics,
        database_url(services, spec),
        await _client_secrets(engine, tenant) if with_secrets else {},
        listing.entries.get(features.KEY, {}),
        fields,
        await outputs_of(engine, spec),
        hosts.of_tenant(services.blueprint, tenant.subdomain, spec.domains),
        spec.is_sandbox,
    )


async def _find(engine: Engine, query: sa.Select[Any], key: object) -> Listing | None:
    async with engine.autocommit_connection() as db:
        row = (await db.execute(query, {"key": key})).first()
    return Listing(records.as_tenant(row), row.entries or {}) if row else None


def database_url(services: Services, spec: Spec) -> str | None:
    """Returns the URL at which the application reaches a tenant's database, if Tenantry looks after that."""
    database, rotation = spec.database, spec.facts.get(DATABASE_ROTATION)
    if not database.is_managed:
        return None
    names = spec.order.subdomain, str(spec.tenant_id), database.adopted_name
    return for_others(services.erp_login(*names, prefix=database.prefix, rotation=rotation).url, services.erp.address)


async def _client_secrets(engine: Engine, tenant: records.TenantRecord) -> dict[str, str]:
    t = InventoryState(None, engine, tenant.spec.as_state())
    await t.load_memory()
    try:
        async with asyncio.timeout(KEYCLOAK_TIMEOUT):
            return {each["clientId"]: each["secret"] for each in await confidential_clients(t, tenant.realm)}
    except TimeoutError:
        cause = f"Keycloak did not give the client secrets within {KEYCLOAK_TIMEOUT} s."
        raise Transient(cause, "Ask again, or go on with the last answer.") from None


async def confidential_clients(t: InventoryState, realm_name: str) -> list[Json]:
    """Returns the clients of the realm file and its layers that have a secret, as Keycloak has them now.

    Clients that the tenant added are the tenant's own, and are left out.
    """
    entries = t.inventory.entries.items()
    of_the_file = [
        e for key, e in entries if key.startswith("realm/client:") and ("sort" in e.applied or t.has(Part.TEMPLATE))
    ]
    ours = {each.id for each in of_the_file if not each.applied.get("built_in")}
    realm = t.services.keycloak.realm(realm_name, t.inventory)
    if not (ours and await Realm(realm, "", owner=t.tenant_id).ours()):
        return []
    return [each for each in await realm.get("clients") if each["id"] in ours and each.get("secret")]
