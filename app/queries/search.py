"""The search that jumps to a tenant, a run or an invoice."""

from typing import Any

from sqlalchemy.ext.asyncio import AsyncConnection

from app.queries import invoices, lists

OF_EACH = 5


async def search(db: AsyncConnection, typed: str) -> dict[str, list[Any]]:
    """By kind. The kind whose own name or number was typed comes first."""
    wanted, text = lists.Filter(q=typed), typed.lower()
    tenants, runs = [(await lister(db, wanted, "", OF_EACH)).rows for lister in (lists.of_tenants, lists.of_runs)]
    tenants.sort(key=lambda row: row.subdomain != text)
    billed = await invoices.of_tenants(db, [row.id for row in tenants])
    found = {"Tenants": tenants, "Runs": runs, "Invoices": billed}
    named = {
        "Tenants": any(row.subdomain.startswith(text) for row in tenants),
        "Runs": any(str(row.run_id).startswith(text) for row in runs),
        "Invoices": any(text in row.number.lower() for row in billed),
    }
    return {kind: found[kind] for kind in sorted(found, key=lambda kind: not named[kind])}
