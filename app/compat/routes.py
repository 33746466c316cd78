"""The route handlers that each operation used to have of its own. `app/moved.py` gives them their released names."""

from app.tenants.operations.registry import OPERATIONS
from app.web.api.operations import HANDLERS
from app.web.pages import operations as pages

invite_users, repair_tenant, change_tenant = HANDLERS["invite"], HANDLERS["repair"], HANDLERS["change"]
suspend_tenant, resume_tenant, offboard_tenant = HANDLERS["suspend"], HANDLERS["resume"], HANDLERS["offboard"]

invitation_form, invite = pages.handlers_for(OPERATIONS["invite"])
[repair] = pages.handlers_for(OPERATIONS["repair"])
