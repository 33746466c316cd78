"""Failures by cause."""

from typing import Any

from litestar import Response, get, post
from litestar.params import FromPath

from app import parsing
from app.saga.storage import audit, failures
from app.web.http import Req, form, query, tenantry_of
from app.web.respond import Context, live_page, page, redirect
from app.web.security import REPAIR, VIEW, principal_of


@get("/failures", opt=VIEW)
async def cause_list(request: Req) -> Response[Any]:
    async def read() -> Context:
        async with tenantry_of(request).engine.snapshot() as db:
            past = await failures.listed(db, is_open=False, limit=20)
            return {"causes": await failures.listed(db, is_open=True), "past": past}

    return await live_page(request, "failures/list", read)


@get("/failures/{cause_id:str}", opt=VIEW)
async def cause_page(request: Req, cause_id: FromPath[str]) -> Response[Any]:
    async def read() -> Context:
        async with tenantry_of(request).engine.snapshot() as db:
            cause = await failures.by_id(db, cause_id)
            return {"cause": cause, "page": await failures.runs_of(db, cause_id, query(request, "after"))}

    return await live_page(request, "failures/cause", read)


@post("/failures/{cause_id:str}/note", opt=REPAIR)
async def save_note(request: Req, cause_id: FromPath[str]) -> Response[Any]:
    """Saves a note, unless someone has saved another since the form was loaded. Then it shows both."""
    values = await form(request)
    note, replaces = (parsing.field(name, parsing.paragraph, values) for name in ("note", "replaces"))
    async with tenantry_of(request).db.begin() as db:
        cause = await failures.by_id(db, cause_id)
        if not await failures.set_note(db, cause.id, note, replaces if "replaces" in values else None):
            return page(
                request, "failures/note.html", 409, cause=await failures.by_id(db, cause_id), values={"note": note}
            )
        await audit.record(db, principal_of(request).name, "note", cause.title, note)
    return redirect(request, f"/failures/{cause.id}", "The note was saved.")


routes = [cause_list, cause_page, save_note]
