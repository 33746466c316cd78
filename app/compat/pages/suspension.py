"""The released handlers of the pages for suspending and resuming."""

from app.tenants.operations.registry import OPERATIONS
from app.web.pages import operations

ask, confirm = operations.handlers_for(OPERATIONS["suspend"])
ask_for_many, confirm_many = operations.show_bulk, operations.submit_bulk
routes = [ask, confirm, ask_for_many, confirm_many, *operations.handlers_for(OPERATIONS["resume"])]
