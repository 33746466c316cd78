"""The JSON API."""

from litestar import Router

from app.web.api import access, imports, lifecycle, orchestrations, payments, runs, tenants


def router() -> Router:
    modules = (tenants, runs, payments, imports, lifecycle, orchestrations, access)
    return Router("/", route_handlers=[route for module in modules for route in module.routes])
