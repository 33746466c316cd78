"""What the API's lists have in common."""

from collections.abc import Collection
from dataclasses import asdict
from typing import TypeVar

from litestar import Response

from app.database.paging import Page
from app.queries.lists import Filter
from app.saga.errors import Invalid
from app.web.http import Req, query
from app.web.templating import link

T = TypeVar("T")


def one_of(request: Req, name: str, choices: Collection[str]) -> str:
    given = query(request, name).lower()
    if given and given not in choices:
        raise Invalid({name: f"Must be one of: {', '.join(choices)}."})
    return given


def linked(request: Req, body: T, page: Page, wanted: Filter) -> Response[T]:
    following = link(request.url.path, **asdict(wanted), after=page.next)
    return Response(body, headers={"link": f'<{following}>; rel="next"'} if page.next else {})
