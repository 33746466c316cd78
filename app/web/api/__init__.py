"""The JSON API."""

from litestar import Router

from app.web.api import (
    access,
    approvals,
    audit,
    backups,
    catalog,
    fleet,
    imports,
    invoices,
    layers,
    lifecycle,
    operations,
    orchestrations,
    payments,
    runs,
    stripe,
    tenants,
)


def router() -> Router:
    modules = (
        tenants,
        catalog,
        layers,
        backups,
        runs,
        payments,
        stripe,
        invoices,
        imports,
        lifecycle,
        operations,
        fleet,
        orchestrations,
        access,
        approvals,
        audit,
    )
    return Router("/", route_handlers=[route for module in modules for route in module.routes])
