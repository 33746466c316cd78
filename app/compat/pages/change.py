"""The released handlers of the pages for changing a tenant."""

from app.tenants.operations.registry import OPERATIONS
from app.web.pages import operations

change_form, change = routes = operations.handlers_for(OPERATIONS["change"])
