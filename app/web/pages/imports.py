"""Importing a file of tenants: upload, preview, confirm."""

from collections import Counter
from typing import Any
from uuid import UUID

from litestar import Response, get, post
from litestar.datastructures import UploadFile
from litestar.params import FromPath

from app.saga.errors import Invalid, TooLarge
from app.saga.run import Json
from app.tenants import previews
from app.tenants.importing import imports, template
from app.tenants.importing.grid import MOST_BYTES
from app.tenants.importing.reading import ParsedFile
from app.tenants.order import required_in
from app.web import export
from app.web.http import Req, form, query, tenantry_of
from app.web.respond import page, redirect
from app.web.security import SUBMIT, asked_by
from app.web.templating import link

ROWS_A_PAGE = 200
_XLSX = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"


@get("/tenants/import", opt=SUBMIT)
async def upload_form(request: Req) -> Response[Any]:
    return page(request, "imports/upload.html", problem=None)


@get("/imports/template.csv", opt=SUBMIT)
async def csv_template(request: Req) -> Response[Any]:
    return export.download("tenants-template", list(tenantry_of(request).blueprint.labels))


@get("/imports/template.xlsx", opt=SUBMIT)
async def xlsx_template(request: Req) -> Response[Any]:
    headers = {"content-disposition": 'attachment; filename="tenants-template.xlsx"'}
    blueprint = tenantry_of(request).blueprint
    return Response(template.as_xlsx(blueprint.labels, required_in(blueprint)), media_type=_XLSX, headers=headers)


@post("/tenants/import", opt=SUBMIT, request_max_body_size=MOST_BYTES + 10_000)
async def upload(request: Req) -> Response[Any]:
    file = (await request.form()).get("file") if request.content_type[0] == "multipart/form-data" else None
    if not isinstance(file, UploadFile):
        return page(request, "imports/upload.html", 422, problem="Choose a file.")
    name = "".join(c for c in file.filename if c.isprintable())[:100] or "a file"
    return redirect(
        request, f"/imports/{await imports.keep_upload(tenantry_of(request).engine, name, await file.read())}"
    )


@get("/imports/{upload_id:uuid}", opt=SUBMIT)
async def preview(request: Req, upload_id: FromPath[UUID]) -> Response[Any]:
    engine, options = tenantry_of(request).engine, _options(request)
    name, data = await imports.upload(engine, upload_id)
    try:
        reading = await imports.preview(engine, data, **options)
    except Invalid as error:
        return page(request, "imports/upload.html", 422, problem=f"{name}: {' '.join(error.errors.values())}")
    except TooLarge as error:
        return page(request, "imports/upload.html", 413, problem=f"{name}: {error}")
    chosen, after = query(request, "status"), query(request, "after")
    rows = [
        row
        for row in reading.rows
        if chosen in ("", row.status) and row.line > (int(after[:9]) if after.isdecimal() else 0)
    ]
    return page(
        request,
        "imports/preview.html",
        name=name,
        reading=reading,
        counts=Counter(row.status for row in reading.rows),
        page={"rows": rows[:ROWS_A_PAGE], "next": rows[ROWS_A_PAGE - 1].line if len(rows) > ROWS_A_PAGE else None},
        chosen=chosen,
        options=options,
        preview=previews.fingerprint(_new_rows(reading)),
    )


@post("/imports/{upload_id:uuid}", opt=SUBMIT)
async def confirm(request: Req, upload_id: FromPath[UUID]) -> Response[Any]:
    engine = tenantry_of(request).engine
    name, data = await imports.upload(engine, upload_id)
    reading = await imports.preview(engine, data, **_options(request))
    if (new := _new_rows(reading)) and previews.is_outdated(
        (await form(request)).get("preview"), previews.fingerprint(new)
    ):
        changed = "Nothing was imported, because the new rows are not those of the preview any more. Check them again."
        return redirect(request, link(f"/imports/{upload_id}", **_options(request)), changed, ok=False)
    if batch_id := await imports.start(engine, reading, name, asked_by(request)):
        return redirect(request, f"/batches/{batch_id}")
    return redirect(request, "/tenants", "Every tenant in that file had been ordered already.")


def _new_rows(reading: ParsedFile) -> list[Json]:
    """Returns the orders that a confirmation would place. They depend on the current tenants and cells."""
    return [row.values for row in reading.rows if row.status == "new"]


def _options(request: Req) -> dict[str, str]:
    return {name: request.query_params.get(name, "") for name in ("encoding", "sheet")}


routes = [upload_form, csv_template, xlsx_template, upload, preview, confirm]
