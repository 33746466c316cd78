"""Renders the buyer's pages. They have the product's name and the order's language, and nothing of the console."""

from typing import Any

from babel import Locale
from litestar import Response

from app.tenants.buyer_links import PREFIX
from app.web.http import Connection, Req, tenantry_of
from app.web.templating import render, static


def is_for_a_buyer(request: Connection) -> bool:
    return f"{request.scope['path']}/".startswith(f"{PREFIX}/")


def wants_json(request: Req) -> bool:
    accepted = request.accept.best_match(["text/html", "application/json"])
    return request.scope["path"].endswith(".json") or accepted == "application/json"


class Texts:
    """The sentences of the status page in one language."""

    def __init__(self, request: Req, language: str | None) -> None:
        blueprint = tenantry_of(request).blueprint
        self.product, self._texts = blueprint.product_name, blueprint.mail.status_texts
        self.language = self._texts.best_language(language, blueprint.default_language)

    def __call__(self, key: str, **values: str) -> str:
        return self._texts.text(self.language, key, {"product": self.product} | values)

    @property
    def direction(self) -> str:
        return Locale.parse(self.language, sep="-").text_direction


def page(template: str, texts: Texts, status_code: int = 200, **context: Any) -> Response[Any]:
    body = render(f"buyer/{template}.html", text=texts, asset=lambda path: PREFIX + static(path), **context)
    return Response(body, media_type="text/html", status_code=status_code, headers={"x-robots-tag": "noindex"})


def as_json(body: dict[str, Any], status_code: int = 200) -> Response[Any]:
    """The address is the only secret, so the company's website may read this from its own origin."""
    return Response(body, status_code=status_code, headers={"access-control-allow-origin": "*"})


def error(request: Req, status_code: int) -> Response[Any]:
    """Says only whether the link is wrong or the fault is ours. It is in the browser's language."""
    texts = Texts(request, request.headers.get("accept-language", "").partition(",")[0].partition(";")[0].strip())
    key = "trouble" if status_code >= 500 else "not_found"
    if wants_json(request):
        return as_json({"detail": texts(key), "errors": {}}, status_code)
    return page("error", texts, status_code, key=key)
