"""A tenant's backups: their list, the export of one, and their erasure."""

from collections.abc import Mapping
from typing import Any
from uuid import UUID

from litestar import Response, get, post
from litestar.params import FromPath

from app.saga.errors import Invalid
from app.saga.storage import run_store
from app.tenants import previews
from app.tenants.backups import records, retention
from app.tenants.operations.registry import OPERATIONS
from app.web.api.backups import download
from app.web.http import Req, form, query, reason_in, require_typed, tenant_named, tenantry_of
from app.web.respond import page, redirect
from app.web.security import ADMINISTER, VIEW, asked_by
from app.wording import counted

_EXPORT = "/tenants/{subdomain:str}/backups/{backup_id:uuid}/export"
_ERASE = "/tenants/{subdomain:str}/backups/erase"


@get("/tenants/{subdomain:str}/backups", opt=VIEW)
async def list_backups(request: Req, subdomain: FromPath[str]) -> Response[Any]:
    tenant = await tenant_named(request, subdomain)
    async with tenantry_of(request).engine.snapshot() as db:
        context = {
            "page": await records.listed(db, tenant.id, query(request, "after")),
            "erasable": await retention.erasable(db, tenant.subdomain),
            "latest": await run_store.load(db, tenant.run_id),
        }
    return page(request, "backups/list.html", tenant=tenant, operations=OPERATIONS, **context)


@get(_EXPORT, opt=ADMINISTER)
async def show_export(request: Req, subdomain: FromPath[str], backup_id: FromPath[UUID]) -> Response[Any]:
    tenant = await tenant_named(request, subdomain)
    async with tenantry_of(request).db.connect() as db:
        backup = await records.of_tenant(db, tenant.id, backup_id)
    return page(request, "backups/export.html", tenant=tenant, backup=backup)


@post(_EXPORT, opt=ADMINISTER, status_code=200)
async def export(request: Req, subdomain: FromPath[str], backup_id: FromPath[UUID]) -> Response[Any]:
    values = await form(request)
    return await download(request, subdomain, backup_id, "password_hashes" in values, reason_in(values))


@get(_ERASE, opt=ADMINISTER)
async def show_erasure(request: Req, subdomain: FromPath[str]) -> Response[Any]:
    return await _erasure_page(request, subdomain, {}, {})


@post(_ERASE, opt=ADMINISTER)
async def erase(request: Req, subdomain: FromPath[str]) -> Response[Any]:
    name, values = (await tenant_named(request, subdomain)).subdomain, await form(request)
    async with tenantry_of(request).db.connect() as db:
        previews.require_current(values.get("shown", ""), _id_of(await retention.erasable(db, name)))
    try:
        require_typed(values, name)
        erased = await retention.erase(tenantry_of(request).engine, name, asked_by(request, reason_in(values)))
    except Invalid as error:
        return await _erasure_page(request, name, values, error.errors)
    return redirect(request, f"/tenants/{name}/backups", f"You erased {counted(erased, 'backup')}.")


async def _erasure_page(
    request: Req, subdomain: str, values: Mapping[str, str], errors: Mapping[str, str]
) -> Response[Any]:
    tenant = await tenant_named(request, subdomain)
    async with tenantry_of(request).db.connect() as db:
        found = await retention.erasable(db, tenant.subdomain)
    context = {"tenant": tenant, "erasable": found, "shown": _id_of(found), "values": values, "errors": errors}
    return page(request, "backups/erase.html", 422 if errors else 200, **context)


def _id_of(backups: list[records.Backup]) -> str:
    return previews.fingerprint([str(each.id) for each in backups])


routes = [list_backups, show_export, export, show_erasure, erase]
