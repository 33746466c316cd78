"""Liveness and readiness."""

import asyncio

from litestar import Response, get

from app import install
from app.database.connect import UNREACHABLE
from app.settings import ConfigError
from app.web.http import Req, tenantry_of
from app.web.security import OPEN


@get("/healthz", opt=OPEN, include_in_schema=False)
async def healthz() -> dict[str, str]:
    return {"status": "ok"}


@get("/readyz", opt=OPEN, include_in_schema=False)
async def readyz(request: Req) -> Response[dict[str, str]]:
    """Reports readiness. Only the database counts: the console is most needed while the other servers are down."""
    try:
        async with asyncio.timeout(3):
            await install.require_migrated(tenantry_of(request).db)
    except (ConfigError, *UNREACHABLE):
        return Response({"status": "the database is down or not migrated"}, status_code=503)
    return Response({"status": "ok"})


routes = [healthz, readyz]
