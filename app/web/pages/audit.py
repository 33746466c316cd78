"""The audit log, and its export."""

from typing import Any

from litestar import Response, get

from app.queries import audit_log
from app.saga.errors import Invalid
from app.web import export
from app.web.http import Req, query, tenantry_of
from app.web.respond import page
from app.web.security import VIEW

COLUMNS = ["at", "actor", "label", "subject", "tenant", "reason", "action", "run_id", "tenant_id", "detail", "id"]


@get("/audit", opt=VIEW)
async def audit_page(request: Req) -> Response[Any]:
    tenantry, given = tenantry_of(request), _given(request)
    try:
        wanted = audit_log.Filter.parse(given)
    except Invalid as error:  # A date is often wrong for a moment while it is being typed.
        return page(request, "audit.html", page=None, filters=given, errors=error.errors)
    async with tenantry.db.connect() as db:
        found = await audit_log.read(db, wanted, tenantry.blueprint.terms, query(request, "after"))
    return page(request, "audit.html", page=found, filters=given, errors={})


@get("/audit.csv", opt=VIEW)
async def export_audit_log(request: Req) -> Response[Any]:
    tenantry, wanted = tenantry_of(request), audit_log.Filter.parse(_given(request))
    return export.download("audit", COLUMNS, audit_log.every(tenantry.db, wanted, tenantry.blueprint.terms))


def _given(request: Req) -> dict[str, str]:
    return {name: query(request, name) for name in audit_log.FILTERS}


routes = [audit_page, export_audit_log]
