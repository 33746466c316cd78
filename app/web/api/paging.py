"""What the API's lists have in common."""

from collections.abc import Collection
from dataclasses import asdict
from typing import TypeVar
from urllib.parse import urlencode

from litestar import Response

from app.database.paging import Page
from app.queries.lists import Filter
from app.saga.errors import Invalid
from app.web.http import Req, query

T = TypeVar("T")


def one_of(request: Req, name: str, choices: Collection[str]) -> str:
    given = query(request, name).lower()
    if given and given not in choices:
        raise Invalid({name: f"Must be one of: {', '.join(choices)}."})
    return given


def refuse_unknown(request: Req, *also_known: str) -> None:
    """Refuses a query parameter that the route does not have, since a filter that is ignored gives a wrong list."""
    declared = request.route_handler.parsed_fn_signature.parameters.keys() - {"request"}
    known = sorted({*declared, *also_known})
    # Some clients add `_` to every request, to get past caches.
    if unknown := [name for name in request.query_params if name not in (*known, "_")]:
        raise Invalid({unknown[0][:100]: f"Is not a filter of this list. It has: {', '.join(known)}."})


def linked(request: Req, body: T, page: Page, wanted: Filter | None = None) -> Response[T]:
    """Returns a page's reply. Its `Link` header repeats the request's filters, or else those in `wanted`."""
    given = (asdict(wanted) if wanted else dict(request.query_params.items())) | {"after": page.next}
    following = f"{request.url.path}?{urlencode({name: value for name, value in given.items() if value})}"
    return Response(body, headers={"link": f'<{following}>; rel="next"'} if page.next else {})
