"""Listing, exporting and erasing backups. Taking and restoring one are operations."""

from dataclasses import dataclass
from datetime import UTC, datetime
from uuid import UUID

from litestar import Response, delete, get
from litestar.params import FromPath, FromQuery
from litestar.response import Stream

from app.saga.errors import Permanent, Refused
from app.saga.storage import audit
from app.tenants.backups import export, records, retention
from app.tenants.backups.stored import StoredBackup
from app.web.api.paging import linked, refuse_unknown
from app.web.api.runs import operator_request
from app.web.api.spec import TEXT, errors, takes
from app.web.http import Req, json_object, query, require_typed, tenant_named, tenantry_of
from app.web.security import ADMINISTER, VIEW, principal_of


@dataclass
class Backup:
    id: UUID
    taken_at: datetime
    bytes: int
    reason: str  # the one that was given for its run, or else its kind
    has_credentials: bool
    kind: str
    parts: list[str]
    is_damaged: bool
    run_id: UUID


@dataclass
class Backups:
    items: list[Backup]


@dataclass
class Erased:
    backups: int


@get("/api/tenants/{subdomain:str}/backups", opt=VIEW, responses=errors(404, 422))
async def list_backups(request: Req, subdomain: FromPath[str], after: FromQuery[str] = "") -> Response[Backups]:
    """Newest first, 50 at a time. A backup is listed once it has been read back."""
    refuse_unknown(request)
    tenant = await tenant_named(request, subdomain)
    async with tenantry_of(request).db.connect() as db:
        page = await records.listed(db, tenant.id, query(request, "after"))
    items = [
        Backup(
            *(row.id, row.taken_at, row.bytes, row.reason or row.kind, row.has_credentials),
            *(row.kind, row.parts, row.state == records.State.DAMAGED, row.run_id),
        )
        for row in page.rows
    ]
    return linked(request, Backups(items), page)


@get(
    "/api/tenants/{subdomain:str}/backups/{backup_id:uuid}/export",
    opt=ADMINISTER,
    media_type="application/zip",
    responses=errors(404, 409, 422, 503),
)
async def export_backup(
    request: Req, subdomain: FromPath[str], backup_id: FromPath[UUID], password_hashes: FromQuery[bool] = False
) -> Stream:
    """A zip file with `database.dump` and `realm.json`, without private keys or client secrets."""
    refuse_unknown(request)
    return await download(request, subdomain, backup_id, password_hashes)


async def download(request: Req, subdomain: str, backup_id: UUID, with_hashes: bool, reason: str = "") -> Stream:
    """Verifies a backup, audits its download, and streams it. An error in mid-stream could no longer be reported."""
    tenantry, tenant = tenantry_of(request), await tenant_named(request, subdomain)
    try:
        backup = await StoredBackup.open(tenantry.services, tenant.id, backup_id)
        await backup.verify()
    except Permanent as error:
        raise Refused(f"{error.problem.cause} {error.problem.remedy}") from None
    if with_hashes and not backup.record.has_credentials:
        raise Refused("This backup has no password hashes. Export it without them, or choose another.")
    detail = {"backup": str(backup_id), "password_hashes": with_hashes}
    async with tenantry.db.begin() as db:
        await audit.record(db, principal_of(request).name, "export-backup", tenant.subdomain, reason, detail, tenant.id)
    name = f"{tenant.subdomain}-{backup.record.taken_at.astimezone(UTC):%Y%m%d-%H%M%S}.zip"
    headers = {"content-disposition": f'attachment; filename="{name}"'}
    return Stream(export.as_zip(backup, with_hashes), media_type="application/zip", headers=headers)


@delete(
    "/api/tenants/{subdomain:str}/backups",
    opt=ADMINISTER,
    status_code=200,
    operation_class=takes(("confirm",), confirm=TEXT, reason=TEXT),
    responses=errors(404, 409, 422, 503),
)
async def erase_backups(request: Req, subdomain: FromPath[str], dry_run: FromQuery[bool] = False) -> Erased:
    """Erases for good the backups of each deleted tenant that had this subdomain. `confirm` repeats the subdomain."""
    tenantry, name = tenantry_of(request), (await tenant_named(request, subdomain)).subdomain
    if dry_run:
        async with tenantry.db.connect() as db:
            return Erased(len(await retention.erasable(db, name)))
    require_typed({"confirm": str((await json_object(request)).get("confirm"))}, name)
    return Erased(await retention.erase(tenantry.engine, name, await operator_request(request)))


routes = [list_backups, export_backup, erase_backups]
