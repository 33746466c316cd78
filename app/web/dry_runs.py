"""The guard that keeps a route from acting on a request for a dry run.

A route offers a dry run by declaring the query parameter `dry_run`. A client can ask for one in many other ways, and
a route that passed over such a request would do the real thing. So the request is refused instead.
"""

import json
import re
from typing import Any, cast

from litestar.handlers import BaseRouteHandler

from app.saga.errors import Invalid
from app.web.http import Connection, Req, form, is_api, tenantry_of

PARAMETER = "dry_run"

_MEANS_A_DRY_RUN = re.compile(r"(x|is)?(dry|dryrun|validateonly|checkonly|whatif|simulate|noop|preview)")
_TRUE, _FALSE = {"true", "1"}, {"false", "0"}


async def guard(connection: Connection, handler: BaseRouteHandler) -> None:
    request = cast(Req, connection)
    if request.method in ("GET", "HEAD"):
        return
    declared = handler.parsed_fn_signature.parameters.keys() - request.path_params.keys() - {"request"}
    advice = f"For a dry run, send ?{PARAMETER}=true." if PARAMETER in declared else "This route has no dry run."
    fields = [each for each in await _body(request) if each[0] not in tenantry_of(request).blueprint.labels]
    for name, value in [*request.query_params.multi_items(), *request.headers.items(), *fields]:
        if _asks_for_one(name, value) and not (name in declared and _is_unambiguous(request, name)):
            raise Invalid({name[:100]: f"Nothing was done. {advice}"})
    # An unknown option may be a misspelt one. Only a webhook's address can carry labels of its sender's.
    if is_api(request) and not request.url.path.startswith("/webhooks/"):
        for name, value in request.query_params.multi_items():
            if name not in declared and not (_is_about_one(name) and value.lower() in _FALSE):
                raise Invalid({name[:100]: f"Nothing was done, because this option is unknown. {advice}"})


def _is_about_one(name: str) -> bool:
    return bool(_MEANS_A_DRY_RUN.fullmatch(re.sub("[^a-z]", "", name.lower())))


def _asks_for_one(name: str, value: Any) -> bool:
    text = str(value).lower()
    if name.lower() == "prefer":
        return any(map(_is_about_one, re.split("[,;=]", text)))
    if name == "preview":  # a roll-out names its preview by an id
        return text in {*_TRUE, "yes", ""}
    return _is_about_one(name) and value is not None and text not in _FALSE


def _is_unambiguous(request: Req, name: str) -> bool:
    values = [value.lower() for value in request.query_params.getall(name, [])]
    return bool(values) and _TRUE.issuperset(values)


async def _body(request: Req) -> list[tuple[str, Any]]:
    """Returns the top-level fields of a form or of a JSON object."""
    if not is_api(request):
        return list((await form(request)).items())
    try:
        body = json.loads(await request.body())
    except (ValueError, RecursionError):  # the route will say what is wrong with it
        return []
    return list(body.items()) if isinstance(body, dict) else []
