"""Reading requests."""

from collections.abc import Mapping
from typing import Any, TypeAlias
from urllib.parse import parse_qsl

from litestar.connection import ASGIConnection
from litestar_htmx import HTMXRequest
from multidict import MultiDict

from app import parsing
from app.saga.errors import Invalid
from app.saga.run import Json
from app.saga.storage.json_limits import parse_object
from app.tenants import records
from app.wiring import Tenantry

Req: TypeAlias = HTMXRequest
Connection: TypeAlias = ASGIConnection[Any, Any, Any, Any]


def tenantry_of(request: Connection) -> Tenantry:
    tenantry: Tenantry = request.app.state.tenantry
    return tenantry


async def tenant_named(request: Connection, subdomain: str) -> records.TenantRecord:
    async with tenantry_of(request).db.connect() as db:
        return await records.by_subdomain(db, subdomain)


def is_api(request: Connection) -> bool:
    return request.scope["path"].split("/")[1] in ("api", "Subdomain", "webhooks", "metrics")


def query(request: Req, name: str) -> str:
    """Returns a query parameter as text that is safe to search for.

    Bad characters are dropped, because nothing in a query string is worth an error page.
    """
    return "".join(c for c in request.query_params.get(name, "")[:300] if c.isprintable()).strip()


async def form(request: Req) -> MultiDict[str]:
    """Returns the form's text fields. It decodes them itself, because Litestar would read raw UTF-8 as Latin-1."""
    if request.content_type[0] == "multipart/form-data":
        return MultiDict(
            (name, value) for name, value in (await request.form()).multi_items() if isinstance(value, str)
        )
    return MultiDict(parse_qsl((await request.body()).decode(errors="replace"), keep_blank_values=True))


async def json_object(request: Req) -> Json:
    """Parses the body as a JSON object. An empty body counts as an empty object."""
    body = await request.body()
    return parse_object(body) if body.strip() else {}


def reason_in(given: Any, *, required: bool = False) -> str:
    reason = parsing.field("reason", parsing.paragraph, given)
    if required and not reason:
        raise Invalid({"reason": "Is required."})
    return reason


def require_typed(values: Mapping[str, str], expected: str) -> None:
    if parsing.code(values.get("confirm", "")).strip() != parsing.code(expected):
        raise Invalid({"confirm": f"Type “{expected}” to confirm."})
