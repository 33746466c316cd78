"""Tells the company's other programs of each change of a tenant's stage, through the outbox."""

from dataclasses import replace
from typing import cast
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from app.keycloak.realms import frontend_url
from app.saga.commit import Commit
from app.saga.run import Json
from app.saga.running.engine import Tx
from app.saga.storage import run_store
from app.tenants.services import Services
from app.tenants.spec import realm_in
from app.tenants.tables import inventory, tenants

TOPIC = "tenantry.tenants"


async def issuer_of(db: AsyncConnection, services: Services, tenant_id: UUID | str, cell: str | None = None) -> str:
    """Returns the issuer of the tenant's tokens as the last run or check found it, or as it would be in a cell."""
    entry = (inventory.c.tenant_id == tenants.c.id) & (inventory.c.key == frontend_url.KEY)
    query = sa.select(*tenants.c["subdomain", "cell", "facts"], inventory.c.applied).outerjoin(inventory, entry)
    row = (await db.execute(query.where(tenants.c.id == tenant_id))).one()
    return issuer_in(services.in_cell(cell or row.cell), realm_in(row.facts, row.subdomain), row.applied)


def issuer_in(cell: Services, realm: str, frontend: Json | None) -> str:
    """`frontend` is what the inventory has of the realm's frontend URL."""
    return (replace(cell.addresses, public=frontend["url"]) if frontend else cell.addresses).issuer(realm)


async def announce(commit: Commit, tenant_id: UUID | str, event: str, stage: str, **more: str) -> None:
    """Raises the tenant's revision, and publishes an event about the change.

    Events may arrive in any order. The row's lock puts their revisions in the order of the changes.
    """
    services = cast(Tx, commit).engine.services
    raised = sa.update(tenants).where(tenants.c.id == tenant_id).values(revision=tenants.c.revision + 1)
    row = (
        await commit.db.execute(
            raised.returning(tenants.c.subdomain, tenants.c.revision, sa.func.now(), tenants.c.cell)
        )
    ).one()
    data = {"tenant_id": str(tenant_id), "subdomain": row.subdomain, "stage": stage, "revision": row.revision}
    cloud_event = {
        "specversion": "1.0",
        "id": f"{tenant_id}.{row.revision}",
        "source": "tenantry",
        "type": f"tenant.{event}",
        "subject": row.subdomain,
        "time": row[2].isoformat(),
        "datacontenttype": "application/json",
        "data": data | more | {"cell": row.cell, "issuer": await issuer_of(commit.db, services, tenant_id)},
    }
    for topic in services.event_topics:
        await commit.publish(topic, cloud_event)
    await run_store.announce(commit.db, UUID(str(tenant_id)))
