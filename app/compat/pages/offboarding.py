"""The released handlers of the pages for offboarding."""

from app.tenants.operations.registry import OPERATIONS
from app.web.pages import operations

ask, offboard = routes = operations.handlers_for(OPERATIONS["offboard"])
