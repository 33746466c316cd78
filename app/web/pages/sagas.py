"""The sagas that are known, drawn; and registering one."""

import json
from collections.abc import Mapping
from typing import Any
from uuid import uuid4

from litestar import Response, get, post
from litestar.params import FromPath

from app import parsing
from app.orchestration import document
from app.saga.errors import Invalid, NotFound
from app.saga.operating import stats
from app.saga.storage import audit
from app.saga.storage.json_limits import parse_object, storable
from app.web.http import Req, form, query, tenantry_of
from app.web.respond import Context, live_page, page, redirect
from app.web.security import ADMINISTER, SUBMIT, VIEW, principal_of


@get("/sagas", opt=VIEW)
async def saga_list(request: Req) -> Response[Any]:
    tenantry = tenantry_of(request)
    async with tenantry.db.connect() as db:
        await tenantry.catalog.refresh(db)
    return page(request, "sagas/list.html", sagas=tenantry.offered_sagas(), definitions=tenantry.catalog.latest)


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
    saga = saga.with_parts(tenantry.blueprint.has) if tenantry.blueprint.has(saga.part) else saga
    row = stored.get(saga.version)
    definition = document.Definition.model_validate(row.document) if row and name in tenantry.catalog.latest else None

    async def read() -> Context:
        async with tenantry.engine.snapshot() as db:
            here, steps = await stats.runs_at_steps(db, name), await stats.of_steps(db)
        figures = {each.step: each for each in steps if each.saga == name}
        about = {"saga": saga, "versions": known, "row": row, "definition": definition}
        return about | {"here": here, "figures": figures, "can_start": name not in tenantry.catalog.built_in}

    return await live_page(request, "sagas/saga", read)


@get("/sagas/{name:str}/start", opt=SUBMIT)
async def start_form(request: Req, name: FromPath[str]) -> Response[Any]:
    return _start_form(request, name, {}, {})


@post("/sagas/{name:str}/start", opt=SUBMIT)
async def start(request: Req, name: FromPath[str]) -> Response[Any]:
    tenantry, values = tenantry_of(request), await form(request)
    try:
        saga_id = parsing.field("saga_id", parsing.line, values)
        payload = storable(parse_object(values.get("payload", "").strip() or "{}", "payload"), "payload")
    except Invalid as error:
        return _start_form(request, name, values, error.errors)
    async with tenantry.engine.transaction() as tx:
        run, is_new = await tenantry.catalog.start(tx, name, saga_id or str(uuid4()), payload)
        if is_new:
            await audit.record(tx.db, principal_of(request).name, "execute", run)
    return redirect(request, f"/runs/{run.id}", "" if is_new else "A run with this id had been started already.")


def _start_form(request: Req, name: str, values: Mapping[str, str], errors: Mapping[str, str]) -> Response[Any]:
    return page(request, "sagas/start.html", 422 if errors else 200, name=name, values=values, errors=errors)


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
    return redirect(request, f"/sagas/{definition.orchestration_name}", " ".join([notice, *definition.warnings]))


routes = [saga_list, saga_page, start_form, start, definition_form, register]
