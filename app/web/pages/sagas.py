"""The sagas that are known, drawn; and registering one."""

import json
from typing import Any

from litestar import Response, get, post
from litestar.params import FromPath

from app.orchestration import document
from app.saga.errors import Invalid, NotFound
from app.web.http import Req, form, query, tenantry_of
from app.web.respond import page, redirect
from app.web.security import ADMINISTER, VIEW, principal_of


@get("/sagas", opt=VIEW)
async def saga_list(request: Req) -> Response[Any]:
    tenantry = tenantry_of(request)
    async with tenantry.db.connect() as db:
        await tenantry.catalog.refresh(db)
    sagas = [tenantry.engine.sagas[name, version] for name, version in sorted(tenantry.engine.newest.items())]
    return page(request, "sagas/list.html", sagas=sagas, definitions=tenantry.catalog.latest)


@get("/sagas/{name:str}", opt=VIEW)
async def saga_page(request: Req, name: FromPath[str]) -> Response[Any]:
    tenantry = tenantry_of(request)
    async with tenantry.db.connect() as db:
        await tenantry.catalog.refresh(db)
        if name not in tenantry.engine.newest:
            raise NotFound("There is no such saga.")
        stored = {row.version: row for row in await tenantry.catalog.versions(db, name)}
    known = {str(version): saga for (each, version), saga in tenantry.engine.sagas.items() if each == name}
    saga = known.get(query(request, "version")) or known[str(tenantry.engine.newest[name])]
    row = stored.get(saga.version)
    definition = document.Definition.model_validate(row.document) if row and name in tenantry.catalog.latest else None
    return page(request, "sagas/saga.html", saga=saga, versions=known, row=row, definition=definition)


@get("/definitions/new", opt=ADMINISTER)
async def definition_form(request: Req) -> Response[Any]:
    earlier = tenantry_of(request).catalog.latest.get(query(request, "from"))
    text = json.dumps(earlier.as_json(), indent=2, ensure_ascii=False) if earlier else ""
    return page(request, "sagas/register.html", values={"definition": text}, errors={})


@post("/definitions/new", opt=ADMINISTER)
async def register(request: Req) -> Response[Any]:
    values = await form(request)
    try:
        definition = document.parse(values.get("definition", ""))
        version, is_new = await tenantry_of(request).catalog.register(definition, principal_of(request).name)
    except Invalid as error:
        return page(request, "sagas/register.html", 422, values=values, errors=error.errors)
    notice = f"Registered as version {version}." if is_new else f"Nothing has changed since version {version}."
    return redirect(request, f"/sagas/{definition.orchestration_name}", notice)


routes = [saga_list, saga_page, definition_form, register]
