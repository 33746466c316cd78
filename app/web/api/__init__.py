"""The JSON API."""

from litestar import Router

from app.web.api import imports, lifecycle, payments, runs, tenants


def router() -> Router:
    return Router(
        "/", route_handlers=[*tenants.routes, *runs.routes, *payments.routes, *imports.routes, *lifecycle.routes]
    )
