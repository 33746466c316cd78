"""The console's pages. Each module lists its handlers in `routes`."""

from importlib import import_module
from pkgutil import iter_modules

from litestar import Router


def router() -> Router:
    routes = [route for module in iter_modules(__path__) for route in import_module(f"{__name__}.{module.name}").routes]
    return Router("/", route_handlers=routes, include_in_schema=False)
