"""Pages, live pages and redirects."""

from collections.abc import Awaitable, Callable
from typing import Any
from urllib.parse import quote, unquote, urlsplit
from uuid import UUID

from litestar import Response
from litestar.response import Redirect, Stream
from litestar_htmx import ClientRedirect, ReplaceUrl, Retarget, TriggerEvent

from app.web import drafts, security
from app.web.http import Req, tenantry_of
from app.web.live import Hub, Rendering
from app.web.templating import render

Context = dict[str, Any]


# The ids of what htmx aims at, besides a page's live part.
DIALOG = "dialog"  # it gets a page without its frame
NOTICE = "notice"  # it gets a sentence

_VARY = {"vary": "Accept, HX-Request, HX-Target"}


def html(body: str, status: int = 200) -> Response[Any]:
    return Response(body, media_type="text/html", status_code=status, headers=_VARY)


def into(target: str, body: str, status: int = 200) -> Response[Any]:
    """Returns a reply that htmx swaps into `target`. htmx swaps an error reply only if it names its target this way."""
    response = Retarget(body, f"#{target}", media_type="text/html", status_code=status)
    response.headers.update(_VARY)
    return response


def page(request: Req, template: str, status: int = 200, /, **context: Any) -> Response[Any]:
    notice, in_dialog = security.get_cookie(request, "notice"), request.htmx.target == DIALOG
    tone, _, text = unquote(notice).partition(":")
    is_a_fresh_form = request.method == "GET" and "values" in context
    draft = (
        drafts.values_for(request.url.path, security.get_cookie(request, drafts.COOKIE)) if is_a_fresh_form else None
    )
    if draft is not None:
        tone, text, context["values"] = "bad", drafts.RESTORED, {**context["values"], **draft}
    frame = {
        "user": request.state.get("principal"),
        "csrf": security.csrf_of(request),
        "path": request.url.path,
        "has_mailbox": tenantry_of(request).settings.mail_dir is not None,
        "notice": {"ok": tone == "ok", "text": text} if text else None,
        "in_dialog": in_dialog,
    }
    body = render(template, **frame, **_helpers(request), **context)
    response = into(DIALOG, body, status) if in_dialog and status >= 400 else html(body, status)
    if notice:
        security.set_cookie(request, response, "notice", "")
    if draft is not None:
        security.set_cookie(request, response, drafts.COOKIE, "")
    return response


def say(text: str, status: int, run_id: UUID | None = None) -> Response[Any]:
    return into(NOTICE, render("parts/notice.html", notice={"ok": status < 400, "text": text, "run": run_id}), status)


async def live_page(
    request: Req,
    name: str,
    read: Callable[[], Awaitable[Context]],
    run_id: UUID | None = None,
    *,
    personal: bool = False,
    address: str = "",
) -> Response[Any]:
    """Serves `name.html`, its changing part `name.live.html`, and a stream of that part, all at one address.

    Unless it is `personal`, the part is shared by all who have the same roles. It holds no CSRF token. It is read
    again when `run_id` changes, or one of the ids that the context has under `watched`; without either, when anything
    does. `address` is what the browser should show once a form has asked for the part.
    """
    user = security.principal_of(request)

    async def part() -> Rendering:
        context = await read()
        shown = render(f"{name}.live.html", user=user, **_helpers(request), **context)
        return Rendering(shown, frozenset(map(str, context.get("watched", ()))))

    async def still_allowed() -> bool:
        return await security.identify(request) == user

    if "text/event-stream" in request.headers.get("accept", ""):
        hub: Hub = request.app.state.hub
        key = (request.url.path, request.url.query, user if personal else user.roles)
        events = hub.stream(key, run_id, part, still_allowed)
        return Stream(events, media_type="text/event-stream", headers={"x-accel-buffering": "no"})
    if request.htmx and address and request.htmx.trigger == "filters":
        return ReplaceUrl((await part()).html, address, media_type="text/html")
    if request.htmx:
        return html((await part()).html)
    return page(request, f"{name}.html", live=f"{name}.live.html", **await read())


def redirect(request: Req, to: str, notice: str = "", *, ok: bool = True) -> Response[Any]:
    """Redirects the browser, with an optional notice.

    A browser that asked through htmx, and is on that page already, stays there: its live part shows what follows.
    """
    if request.htmx and urlsplit(request.htmx.current_url or "").path == to:
        return _in_place(request, notice, ok)
    response: Response[Any] = ClientRedirect(to) if request.htmx else Redirect(to, status_code=303)
    if notice:
        security.set_cookie(request, response, "notice", quote(f"{'ok' if ok else 'bad'}:{notice[:500]}"), 60)
    return response


def _in_place(request: Req, notice: str, ok: bool) -> Response[Any]:
    if not ok:
        return say(notice, 409)
    response = TriggerEvent("", "acted", after="receive", media_type="text/html", status_code=200)
    response.headers.update(into(NOTICE, "").headers)
    response.content = render("parts/notice.html", notice={"ok": True, "text": notice} if notice else None)
    return response


def _helpers(request: Req) -> Context:
    engine = tenantry_of(request).engine

    def saga_title(name: str) -> str:
        return engine.sagas[name, engine.newest[name]].title if name in engine.newest else name

    of_the_installation = {"blueprint": engine.services.blueprint, "has_backups": engine.services.archives is not None}
    of_the_installation["needs_approval"] = engine.services.require_approval
    return {"step_title": engine.title_of, "saga_title": saga_title} | of_the_installation
