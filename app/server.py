"""Puts the console together and serves it."""

import asyncio
import socket

import uvicorn
from litestar import Litestar
from litestar.datastructures import State
from litestar_htmx import HTMXRequest

from app.settings import ConfigError
from app.web import api, dry_runs, errors, health, metrics, pages, security
from app.web.api import spec
from app.web.live import Hub
from app.web.templating import static_files
from app.wiring import Tenantry

LARGEST_BODY = 1_000_000


def create_app(tenantry: Tenantry, hub: Hub) -> Litestar:
    app = Litestar(
        [*health.routes, metrics.metrics, api.router(), pages.router(), static_files()],
        request_class=HTMXRequest,
        guards=[security.guard, dry_runs.guard],
        before_send=[security.add_headers],
        exception_handlers={Exception: errors.handle, 500: errors.handle},
        state=State({"tenantry": tenantry, "hub": hub}, deep_copy=False),
        request_max_body_size=LARGEST_BODY,
        logging_config=None,
        openapi_config=spec.config(),
    )
    spec.with_the_blueprints_fields(app.openapi_schema, tenantry.blueprint)
    return app


class Server(uvicorn.Server):
    """The HTTP server for the console and the API."""

    def __init__(self, tenantry: Tenantry) -> None:
        self.hub = Hub(tenantry.settings.database_url)
        app = create_app(tenantry, self.hub)
        # No access log: sign-in links and codes are in query strings.
        super().__init__(uvicorn.Config(app, log_config=None, access_log=False, timeout_graceful_shutdown=3))

    async def serve(self, sockets: list[socket.socket] | None = None) -> None:
        listening = asyncio.create_task(self.hub.listen())
        try:
            await super().serve(sockets)
        finally:
            listening.cancel()

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self.hub.close()
        await super().shutdown(sockets)


async def serve(tenantry: Tenantry, host: str, port: int) -> None:
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise ConfigError(f"Cannot listen on {host}:{port}: {error.strerror}.") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    await Server(tenantry).serve([listener])
