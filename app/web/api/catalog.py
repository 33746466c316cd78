"""The catalog, from which the company's application learns how to serve each tenant."""

import hashlib
from typing import Any

from litestar import Response, get
from litestar.params import FromPath, FromQuery
from litestar.serialization import encode_json

from app import parsing
from app.access import tokens
from app.saga.errors import NotFound
from app.tenants import connection, hosts
from app.tenants.connection import Connection
from app.web.api.spec import errors
from app.web.http import Req, tenantry_of
from app.web.security import CONNECT, OPEN, principal_of


@get("/api/tenants/{subdomain:str}/connection", opt=CONNECT, responses=errors(404, 503))
async def get_connection(
    request: Req, subdomain: FromPath[str], secrets: FromQuery[bool] = True
) -> Response[Connection]:
    """The tenant's issuer, database address, features and more. Serve it only while its `stage` is `active`.

    With `secrets=false` it leaves out `client_secrets`, and never calls Keycloak. It answers 304 to an
    `If-None-Match` that has the present `ETag`.
    """
    return await _as_sent(
        request, await connection.connection_of(tenantry_of(request).engine, subdomain, secrets), secrets
    )


@get("/api/connection", opt=CONNECT, responses=errors(404, 422, 503))
async def get_connection_by_host(
    request: Req, host: FromQuery[str] = "", secrets: FromQuery[bool] = True
) -> Response[Connection]:
    """The same for the tenant that is served at this host name. A port is ignored."""
    engine = tenantry_of(request).engine
    parsing.field("host", parsing.required, {"host": host})
    listing = await connection.listing_at(engine, host)
    return await _as_sent(request, await connection.connection_for(engine, listing, secrets), secrets)


@get("/domains/ask", opt=OPEN, include_in_schema=False)
async def ask(request: Req, domain: FromQuery[str] = "") -> Response[dict[str, str]]:
    """Tells a proxy such as Caddy whether it may get a certificate for a host name. Caddy can send no token."""
    try:
        tenant = (await connection.listing_at(tenantry_of(request).engine, domain)).tenant
    except NotFound:
        tenant = None
    if tenant and tenant.activated_at and not tenant.released_at:
        return Response({"host": hosts.parse(domain)})
    return Response({"detail": "No tenant is served at this host name."}, status_code=404)


async def _as_sent(request: Req, found: Connection, with_secrets: bool) -> Response[Any]:
    await tokens.note_read(tenantry_of(request).db, principal_of(request), found.subdomain, found.tenant_id)
    body = encode_json({key: each for key, each in vars(found).items() if with_secrets or key != "client_secrets"})
    etag = f'"{hashlib.sha256(body).hexdigest()[:32]}"'
    known = {each.strip().removeprefix("W/") for each in request.headers.get("if-none-match", "").split(",")}
    if known & {etag, "*"}:
        return Response(None, status_code=304, headers={"etag": etag})
    return Response(body, media_type="application/json", headers={"etag": etag})


routes = [get_connection, get_connection_by_host, ask]
