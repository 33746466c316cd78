"""Importing a file of tenants."""

from dataclasses import dataclass
from uuid import UUID

from litestar import Response, post
from litestar.openapi.spec import OpenAPIFormat, OpenAPIType, Schema
from litestar.params import FromQuery

from app.tenants.importing import imports
from app.tenants.importing.grid import MOST_BYTES
from app.tenants.importing.reading import ParsedFile
from app.web.api.spec import errors, takes_body
from app.web.http import Req, tenantry_of
from app.web.security import SUBMIT, asked_by


@dataclass
class Imported(ParsedFile):
    batch_id: UUID | None


@post(
    "/api/tenants/import",
    opt=SUBMIT,
    status_code=200,
    request_max_body_size=MOST_BYTES,
    operation_class=takes_body(
        "application/octet-stream", Schema(type=OpenAPIType.STRING, format=OpenAPIFormat.BINARY)
    ),
    responses=errors(413, 422),
)
async def import_tenants(
    request: Req, dry_run: FromQuery[bool] = False, encoding: FromQuery[str] = "", sheet: FromQuery[str] = ""
) -> Response[Imported]:
    """The body is a CSV or xlsx file. Unless this is a dry run, its new rows start as a batch, with 202."""
    engine = tenantry_of(request).engine
    reading = await imports.preview(engine, await request.body(), encoding, sheet)
    batch_id = None if dry_run else await imports.start(engine, reading, "a file", asked_by(request))
    return Response(Imported(**vars(reading), batch_id=batch_id), status_code=202 if batch_id else 200)


routes = [import_tenants]
