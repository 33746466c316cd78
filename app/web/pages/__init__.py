"""The console's pages."""

from litestar import Router

from app.web.pages import actions, invoices, login, mailbox, new_tenant, runs, tenants

_MODULES = (login, tenants, new_tenant, runs, actions, invoices, mailbox)


def router() -> Router:
    return Router(
        "/", route_handlers=[route for module in _MODULES for route in module.routes], include_in_schema=False
    )
