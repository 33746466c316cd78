"""The search that jumps to a tenant, a run or an invoice."""

from typing import Any

from sqlalchemy.ext.asyncio import AsyncConnection

from app.queries import invoices, lists
from app.tenants import records

OF_EACH = 5
LOOKED_AT = 100


async def search(db: AsyncConnection, typed: str) -> dict[str, list[Any]]:
    """Returns the matches, grouped by kind. The kind whose own name or number was typed comes first."""
    wanted, text = lists.Filter(q=typed), typed.lower()
    listers = (lists.of_tenants, lists.of_runs)
    tenants, runs = [(await lister(db, wanted, "", OF_EACH, LOOKED_AT)).rows for lister in listers]
    exact = await records.find(db, subdomain=text) if len(tenants) == OF_EACH and text.isprintable() else None
    if exact and exact.id not in [row.id for row in tenants]:  # newer ones begin with its name
        tenants[-1:] = (await lists.of_tenants(db, lists.Filter(q=str(exact.id)), "", 1)).rows
    tenants.sort(key=lambda row: row.subdomain != text)
    billed = await invoices.of_tenants(db, [row.id for row in tenants])
    found = {"Tenants": tenants, "Runs": runs, "Invoices": billed}
    named = {
        "Tenants": any(row.subdomain.startswith(text) for row in tenants),
        "Runs": any(str(row.run_id).startswith(text) for row in runs),
        "Invoices": any(text in row.number.lower() for row in billed),
    }
    return {kind: found[kind] for kind in sorted(found, key=lambda kind: not named[kind])}
