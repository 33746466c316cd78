"""Every error as a sentence: JSON for the API, a page for people."""

import json
from http import HTTPStatus
from typing import Any

import structlog
from litestar import Request, Response
from litestar.exceptions import HTTPException, ValidationException

from app.database.connect import is_transient_database_error
from app.saga.errors import Forbidden, Invalid, NotFound, Refused, StepError, TooLarge
from app.tenants.lifecycle import Busy
from app.web.http import Req, is_api
from app.web.respond import NOTICE, page, redirect, say
from app.web.templating import link

log = structlog.get_logger()

_PLAIN = {
    404: "There is nothing at this address.",
    405: "This address does not take that method.",
    413: "The request is too large. The limit is 1 MB, or 10 MB for an import.",
}


def handle(request: Request[Any, Any, Any], error: Exception) -> Response[Any]:
    request = Req(request.scope)  # before routing, Litestar has made a plain request
    status, detail, errors = _describe(error)
    headers = dict(getattr(error, "headers", None) or {})
    in_the_way = error.run_id if isinstance(error, Busy) else None
    if is_api(request):
        headers |= {"www-authenticate": "Bearer"} if status == 401 else {}
        about = {"run_id": str(in_the_way), "run_url": f"/api/runs/{in_the_way}"} if in_the_way else {}
        body = json.dumps({"detail": detail, "errors": errors} | about).encode()  # escaped, so any text can be sent
        return Response(body, media_type="application/json", status_code=status, headers=headers)
    if status == 401:
        if request.htmx or "text/event-stream" in request.headers.get("accept", ""):
            return Response("Sign in again.", status_code=401, media_type="text/plain")
        back = request.url.path + (f"?{request.url.query}" if request.url.query else "")
        return redirect(request, link("/login", next=back if request.method == "GET" and back != "/" else ""))
    if request.htmx.target == NOTICE:
        return say(detail, status, in_the_way)
    return page(request, "error.html", status, title=HTTPStatus(status).phrase, detail=detail, run_id=in_the_way)


def _describe(error: Exception) -> tuple[int, str, dict[str, str]]:
    match error:
        case Invalid():
            return 422, str(error), error.errors
        case Forbidden():
            return 403, str(error), {}
        case Refused():
            return 409, str(error), getattr(error, "errors", {})
        case TooLarge():
            return 413, str(error), {}
        case NotFound():
            return 404, str(error), {}
        case ValidationException():
            fields = error.extra if isinstance(error.extra, list) else []
            return 422, "A parameter is not valid.", {each.get("key", ""): each["message"] for each in fields}
        case HTTPException():
            return error.status_code, _PLAIN.get(error.status_code, error.detail), {}
        case StepError():
            return 503, f"{error.problem.cause} {error.problem.remedy}".strip(), {}
    log.error("request failed", exc_info=error)
    if is_transient_database_error(error):
        return 503, "Tenantry’s database did not answer. Try again in a moment.", {}
    return 500, "Something went wrong in Tenantry. The cause is in the console’s log.", {}
