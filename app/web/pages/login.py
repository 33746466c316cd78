"""Signing in, through Keycloak or by a one-time link, and out."""

import re
from typing import Any
from urllib.parse import quote, unquote

from litestar import Response, get, post

from app.access import links, sessions
from app.access.roles import Principal
from app.keycloak.oidc import Challenge
from app.saga.errors import StepError
from app.web.http import Req, query, tenantry_of
from app.web.respond import page, redirect
from app.web.security import OPEN, SIGNED_IN, get_cookie, set_cookie


@get("/login", opt=OPEN)
async def login(request: Req) -> Response[Any]:
    return page(request, "login.html", next=query(request, "next"), problem=None)


@get("/login/keycloak", opt=OPEN)
async def to_keycloak(request: Req) -> Response[Any]:
    challenge = Challenge()
    response = redirect(request, tenantry_of(request).sessions.keycloak.sign_in_url(challenge))
    set_cookie(request, response, "login", f"{challenge.verifier}.{quote(query(request, 'next'), safe='')}", 1800)
    return response


@get("/login/callback", opt=OPEN)
async def from_keycloak(request: Req) -> Response[Any]:
    verifier, _, back = get_cookie(request, "login").partition(".")
    challenge = Challenge(verifier) if verifier else Challenge()
    keycloak = tenantry_of(request).sessions.keycloak
    try:
        tokens = await keycloak.redeem(challenge, query(request, "code"), query(request, "state"))
        principal = sessions.principal_of(tokens)
        if not principal.roles:
            await keycloak.sign_out(tokens.refresh_token)  # or trying again would find the same person
            return _refuse(request, f"{principal.name} has no role in Tenantry. Ask an administrator for one.", 403)
    except StepError as error:
        return _refuse(request, error.problem.cause)
    response = await _admit(request, principal, unquote(back), tokens.refresh_token)
    set_cookie(request, response, "login", "")
    return response


@get("/login/link", opt=OPEN)
async def by_link(request: Req) -> Response[Any]:
    principal = await links.redeem(tenantry_of(request).db, query(request, "token"))
    if principal is None:
        return _refuse(request, "This link has been used or has expired.")
    return await _admit(request, principal)


@post("/logout", opt=SIGNED_IN)
async def logout(request: Req) -> Response[Any]:
    await tenantry_of(request).sessions.close(get_cookie(request, "session"))
    response = redirect(request, "/login", "You are signed out.")
    set_cookie(request, response, "session", "")
    return response


async def _admit(
    request: Req, principal: Principal, back: str = "/", refresh_token: str | None = None
) -> Response[Any]:
    on_this_site = re.fullmatch(r"/(?![/\\])[!-~]*", back)
    response = redirect(request, back if on_this_site else "/")
    set_cookie(request, response, "session", await tenantry_of(request).sessions.open(principal, refresh_token))
    return response


def _refuse(request: Req, problem: str, status: int = 401) -> Response[Any]:
    return page(request, "login.html", status, next="", problem=problem)


routes = [login, to_keycloak, from_keycloak, by_link, logout]
