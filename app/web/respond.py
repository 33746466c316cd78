"""Pages, live pages and redirects."""

from collections.abc import Awaitable, Callable
from typing import Any
from urllib.parse import quote, unquote
from uuid import UUID

from litestar import Response
from litestar.response import Redirect, Stream

from app.web import security
from app.web.http import Req, tenantry_of
from app.web.live import Hub
from app.web.templating import render

Context = dict[str, Any]


def html(body: str, status: int = 200) -> Response[Any]:
    return Response(body, media_type="text/html", status_code=status, headers={"vary": "Accept, HX-Request"})


def page(request: Req, template: str, status: int = 200, /, **context: Any) -> Response[Any]:
    notice = security.get_cookie(request, "notice")
    tone, _, text = unquote(notice).partition(":")
    frame = {
        "user": request.state.get("principal"),
        "csrf": security.csrf_of(request),
        "path": request.url.path,
        "has_mailbox": tenantry_of(request).settings.mail_dir is not None,
        "notice": {"ok": tone == "ok", "text": text} if text else None,
    }
    response = html(render(template, **frame, **context), status)
    if notice:
        security.set_cookie(request, response, "notice", "")
    return response


async def live_page(
    request: Req,
    name: str,
    read: Callable[[], Awaitable[Context]],
    run_id: UUID | None = None,
    *,
    personal: bool = False,
) -> Response[Any]:
    """One address serves `name.html`, its changing part `name.live.html`, and a stream of that part.

    Unless it is `personal`, the part is shared by all who have the same roles. It holds no CSRF token. It is read
    again when `run_id` changes or, without one, when anything does.
    """
    user = security.principal_of(request)

    async def part() -> str:
        return render(f"{name}.live.html", user=user, **await read())

    async def still_allowed() -> bool:
        return await security.identify(request) == user

    if "text/event-stream" in request.headers.get("accept", ""):
        hub: Hub = request.app.state.hub
        key = (request.url.path, request.url.query, user if personal else user.roles)
        events = hub.stream(key, run_id, part, still_allowed)
        return Stream(events, media_type="text/event-stream", headers={"x-accel-buffering": "no"})
    if request.headers.get("hx-request"):
        return html(await part())
    return page(request, f"{name}.html", live=f"{name}.live.html", **await read())


def redirect(request: Req, to: str, notice: str = "", *, ok: bool = True) -> Response[Any]:
    response = Redirect(to, status_code=303)
    if notice:
        security.set_cookie(request, response, "notice", quote(f"{'ok' if ok else 'bad'}:{notice[:500]}"), 60)
    return response
