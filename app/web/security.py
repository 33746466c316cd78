"""One guard for every route. A route that does not say what it needs is for admins only."""

import secrets
from typing import Any, cast
from urllib.parse import urlsplit

from litestar import Response
from litestar.datastructures import MutableScopeHeaders
from litestar.exceptions import NotAuthorizedException, PermissionDeniedException
from litestar.handlers import BaseRouteHandler
from litestar.types import Message, Scope

from app.access import tokens
from app.access.roles import Permission, Principal
from app.access.sessions import csrf_token
from app.saga.operating import actions
from app.tenants import buyer_links
from app.web import drafts
from app.web.http import Connection, Req, form, is_api, tenantry_of

OPEN: dict[str, Any] = {"needs": "nothing"}
SIGNED_IN: dict[str, Any] = {"needs": "a session"}
VIEW, SUBMIT, REPAIR, APPROVE, ADMINISTER, REQUEST, LIST, CONNECT, ORDER = ({"needs": each} for each in Permission)

HEADERS = {
    "content-security-policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "font-src 'self'; connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    "x-content-type-options": "nosniff",
    "referrer-policy": "same-origin",
    "cross-origin-opener-policy": "same-origin",
}


async def guard(request: Connection, handler: BaseRouteHandler) -> None:
    needs = handler.opt.get("needs")
    if needs == OPEN["needs"]:
        return
    principal = await identify(request)
    is_a_form = not is_api(request) and cast(Req, request).method not in ("GET", "HEAD")
    if principal is None:
        if is_a_form and (draft := await drafts.of(cast(Req, request))):
            raise drafts.FormNotAccepted(draft, is_signed_in=False)
        raise NotAuthorizedException(
            "Send an API token that is neither revoked nor expired, as “Authorization: Bearer <token>”."
        )
    request.state.principal = principal
    if needs != SIGNED_IN["needs"]:
        require(request, needs or Permission.ADMINISTER)
    if is_a_form:
        sent = (await form(cast(Req, request))).get("csrf", "")
        if not secrets.compare_digest(sent.encode(), csrf_of(request).encode()):
            if draft := await drafts.of(cast(Req, request)):
                raise drafts.FormNotAccepted(draft, is_signed_in=True)
            raise PermissionDeniedException("This form is from an earlier session. Go back, reload it and try again.")


def require(request: Connection, permission: Permission) -> None:
    if reason := principal_of(request).why_not(permission):
        raise PermissionDeniedException(reason)


async def identify(request: Connection) -> Principal | None:
    """Returns who sent the request, or None.

    The API accepts only tokens, so it needs no CSRF check. Pages accept only sessions.
    """
    tenantry = tenantry_of(request)
    if is_api(request):
        scheme, _, token = request.headers.get("authorization", "").partition(" ")
        return await tokens.find(tenantry.db, token.strip()) if scheme.lower() == "bearer" else None
    cookie = get_cookie(request, "session")
    return await tenantry.sessions.find(cookie) if cookie else None


def principal_of(request: Connection) -> Principal:
    principal: Principal = request.state.principal
    return principal


def asked_by(request: Connection, reason: str = "", seen: int | None = None) -> actions.Request:
    who = principal_of(request)
    return actions.Request(who.name, reason, seen, who.roles, who.identities)


def csrf_of(request: Connection) -> str:
    return csrf_token(get_cookie(request, "session"))


def get_cookie(request: Connection, name: str) -> str:
    return request.cookies.get(_cookie_name(request, name), "")


def set_cookie(request: Connection, response: Response[Any], name: str, value: str, seconds: int | None = None) -> None:
    """Sets a cookie, or removes it if the value is empty."""
    secure = tenantry_of(request).settings.console_url.startswith("https:")
    age = seconds if value else 0
    response.set_cookie(_cookie_name(request, name), value, age, secure=secure, httponly=True, samesite="lax")


async def add_headers(message: Message, scope: Scope) -> None:
    if message["type"] == "http.response.start":
        headers = MutableScopeHeaders.from_message(message)
        for name, value in HEADERS.items():
            headers[name] = value
        static = scope["path"].removeprefix(buyer_links.PREFIX).startswith("/static/") and message["status"] == 200
        headers["cache-control"] = "max-age=86400" if static else "no-store"


def _cookie_name(request: Connection, name: str) -> str:
    # Browsers share cookies between the ports of a host, and two stacks may run side by side.
    port = urlsplit(tenantry_of(request).settings.console_url).port
    return f"tenantry_{name}_{port}" if port else f"tenantry_{name}"
