"""Every error as a sentence: JSON for the API, a page for people."""

import json
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

import structlog
from litestar import Request, Response
from litestar.exceptions import HTTPException, ValidationException

from app.access.rate_limits import TooManyRequests
from app.database.connect import is_transient_database_error
from app.saga.errors import Forbidden, Invalid, NotFound, Refused, StepError, TooLarge
from app.tenants.approvals import AwaitsApproval, Status
from app.tenants.lifecycle import Busy
from app.web import buyer, drafts, security
from app.web.http import Req, is_api
from app.web.respond import NOTICE, page, redirect, say
from app.web.templating import link

log = structlog.get_logger()

_TITLES = {
    403: "You are not allowed to do that",
    404: "Not found",
    409: "That is not possible now",
    413: "That is too large",
    422: "That could not be understood",
    503: "A system that this needs is down",
}
_PLAIN = {
    404: "There is nothing at this address.",
    405: "This address does not take that method.",
    413: "The request is too large. The limit is 1 MB, or 10 MB for an import.",
}


def handle(request: Request[Any, Any, Any], error: Exception) -> Response[Any]:
    request = Req(request.scope)  # before routing, Litestar has made a plain request
    if isinstance(error, drafts.FormNotAccepted):
        return _back_to_the_form(request, error)
    if isinstance(error, AwaitsApproval):
        return _to_the_approval(request, error)
    status, detail, errors = _describe(error)
    if buyer.is_for_a_buyer(request):
        return buyer.error(request, status)
    headers = dict(getattr(error, "headers", None) or {})
    headers |= {"retry-after": str(error.retry_after)} if isinstance(error, TooManyRequests) else {}
    in_the_way = error.run_id if isinstance(error, Busy) else None
    if is_api(request):
        headers |= {"www-authenticate": "Bearer"} if status == 401 else {}
        about = {"run_id": str(in_the_way), "run_url": f"/api/runs/{in_the_way}"} if in_the_way else {}
        body = json.dumps({"detail": detail, "errors": errors} | about).encode()  # escaped, so any text can be sent
        return Response(body, media_type="application/json", status_code=status, headers=headers)
    if status == 401:
        if request.htmx or "text/event-stream" in request.headers.get("accept", ""):
            return Response("Sign in again.", status_code=401, media_type="text/plain")
        back = _address_of(request)
        return redirect(request, link("/login", next=back if request.method == "GET" and back != "/" else ""))
    if request.htmx.target == NOTICE:
        return say(detail, status, in_the_way)
    title = _TITLES.get(status, "Something went wrong")
    return page(request, "error.html", status, title=title, detail=detail, run_id=in_the_way, back=_came_from(request))


def _to_the_approval(request: Req, stored: AwaitsApproval) -> Response[Any]:
    if not is_api(request):
        return redirect(request, f"/approvals/{stored.approval_id}")
    body = {"approval_id": str(stored.approval_id), "status": Status.PENDING, "detail": str(stored)}
    return Response(body, status_code=202, headers={"location": f"/api/approvals/{stored.approval_id}"})


def _back_to_the_form(request: Req, error: drafts.FormNotAccepted) -> Response[Any]:
    form = _address_of(request)
    response = redirect(request, form if error.is_signed_in else link("/login", next=form))
    security.set_cookie(request, response, drafts.COOKIE, error.draft, drafts.KEPT_FOR)
    return response


def _address_of(request: Req) -> str:
    return request.url.path + (f"?{request.url.query}" if request.url.query else "")


def _came_from(request: Req) -> str:
    """Returns the address of the console's page that led here, if there is one."""
    with suppress(ValueError):
        referrer = urlsplit(request.headers.get("referer", ""))
        if referrer.netloc == request.headers.get("host") and referrer.scheme in ("http", "https"):
            return referrer.geturl()
    return ""


def _describe(error: Exception) -> tuple[int, str, dict[str, str]]:
    match error:
        case Invalid():
            return 422, str(error), error.errors
        case Forbidden():
            return 403, str(error), {}
        case Refused():
            return 409, str(error), getattr(error, "errors", {})
        case TooManyRequests():
            return 429, str(error), error.errors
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
