"""API tokens."""

import secrets
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

from litestar import Response, get, post
from litestar.params import FromPath

from app import parsing
from app.access import tokens
from app.access.roles import known_roles
from app.web.http import Req, form, tenantry_of
from app.web.respond import page, redirect
from app.web.security import ADMINISTER, csrf_of, principal_of


@get("/tokens", opt=ADMINISTER)
async def token_list(request: Req) -> Response[Any]:
    return await _page(request, {}, {})


@post("/tokens", opt=ADMINISTER)
async def create_token(request: Req) -> Response[Any]:
    values = await form(request)
    roles = known_roles(values)
    errors = {} if roles else {"roles": "Choose at least one role."}
    try:
        name = parsing.required(parsing.line(values.get("name"), 60))
    except ValueError as error:
        errors = {"name": str(error)} | errors
    days = parsing.code(values.get("days", "")).strip()
    if days and not (days.isdecimal() and len(days) < 9 and 1 <= int(days) <= tokens.MOST_DAYS):
        errors["days"] = f"Must be a whole number from 1 to {tokens.MOST_DAYS:,}."
    if errors:
        return await _page(request, values, errors)
    # The token follows from the form's nonce and the session, so that a reload finds the same one again.
    tenantry, nonce = tenantry_of(request), values.get("nonce") or secrets.token_urlsafe()
    token = tokens.PREFIX + tenantry.settings.derive(
        f"api-token:{[csrf_of(request), nonce, name, sorted(roles), days]}"
    )
    who, lifetime = principal_of(request), timedelta(days=int(days)) if days else None
    if not await tokens.register(tenantry.db, token, name, roles, who.name, who, lifetime):
        return redirect(request, "/tokens", "The token that this form created is no longer valid.", ok=False)
    return await _page(request, {}, {}, token)


@get("/tokens/{token_id:int}/revoke", opt=ADMINISTER)
async def ask_to_revoke(request: Req, token_id: FromPath[int]) -> Response[Any]:
    return page(
        request, "revoke_token.html", name=await tokens.name_of(tenantry_of(request).db, min(token_id, 1 << 62))
    )


@post("/tokens/{token_id:int}/revoke", opt=ADMINISTER)
async def revoke_token(request: Req, token_id: FromPath[int]) -> Response[Any]:
    await tokens.revoke(tenantry_of(request).db, min(token_id, 1 << 62), principal_of(request).name)
    return redirect(request, "/tokens", "The token is revoked.")


async def _page(request: Req, values: Mapping[str, str], errors: Mapping[str, str], new: str = "") -> Response[Any]:
    context = {"tokens": await tokens.listed(tenantry_of(request).db), "values": values, "errors": errors, "new": new}
    return page(request, "tokens.html", 422 if errors else 200, nonce=secrets.token_urlsafe(), **context)


routes = [token_list, create_token, ask_to_revoke, revoke_token]
