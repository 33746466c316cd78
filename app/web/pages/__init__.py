"""The console's pages."""

from litestar import Router

from app.web.pages import (
    actions,
    audit,
    batches,
    bulk,
    failures,
    invoices,
    lists,
    login,
    mailbox,
    new_tenant,
    overview,
    runs,
    tenants,
    tokens,
)

_MODULES = (
    actions,
    audit,
    batches,
    bulk,
    failures,
    invoices,
    lists,
    login,
    mailbox,
    new_tenant,
    overview,
    runs,
    tenants,
    tokens,
)


def router() -> Router:
    return Router(
        "/", route_handlers=[route for module in _MODULES for route in module.routes], include_in_schema=False
    )
