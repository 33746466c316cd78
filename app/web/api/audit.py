"""The audit log."""

from dataclasses import dataclass

from litestar import Response, get
from litestar.params import FromQuery

from app.queries import audit_log
from app.web.api.paging import linked, refuse_unknown
from app.web.api.spec import errors
from app.web.http import Req, query, tenantry_of
from app.web.security import VIEW


@dataclass
class AuditEntries:
    items: list[audit_log.AuditEntry]


@get("/api/audit", opt=VIEW, responses=errors(422))
async def list_audit_entries(
    request: Req,
    since: FromQuery[str] = "",
    until: FromQuery[str] = "",
    actor: FromQuery[str] = "",
    tenant: FromQuery[str] = "",
    action: FromQuery[str] = "",
    q: FromQuery[str] = "",
    after: FromQuery[str] = "",
) -> Response[AuditEntries]:
    """Newest first, 50 at a time. `since` and `until` take a date or a time, and both are included."""
    refuse_unknown(request)
    tenantry = tenantry_of(request)
    wanted = audit_log.Filter.parse({name: query(request, name) for name in audit_log.FILTERS})
    async with tenantry.db.connect() as db:
        page = await audit_log.read(db, wanted, tenantry.blueprint.terms, query(request, "after"))
    return linked(request, AuditEntries(page.rows), page)


routes = [list_audit_entries]
