"""Jinja, and the static files."""

import hashlib
from functools import cache, partial
from typing import Any
from urllib.parse import urlencode

import jinja2
from litestar import Router
from litestar.static_files import create_static_files_router

from app.blueprint.terms import DATABASE_TERMS, Terms
from app.files import bundled
from app.tenants.operations import labels
from app.web import formats
from app.web.security import OPEN


def render(template: str, **context: Any) -> str:
    terms = context["blueprint"].terms if "blueprint" in context else DATABASE_TERMS
    return _environment(terms).get_template(template).render(context)


def static_files(path: str = "/static") -> Router:
    return create_static_files_router(path, [bundled("static")], name=path, opt=OPEN, include_in_schema=False)


@cache
def static(path: str) -> str:
    """Returns a static file's URL. It changes with the file's content, so that browsers may cache it."""
    return f"/static/{path}?v={hashlib.sha256((bundled('static') / path).read_bytes()).hexdigest()[:8]}"


def link(path: str, **query: object) -> str:
    given = {name: value for name, value in query.items() if value}
    return f"{path}?{urlencode(given)}" if given else path


@cache
def _environment(terms: Terms) -> jinja2.Environment:
    """Returns the environment for one set of terms. They are globals, because imported macros see no context."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(bundled("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.filters |= {each.__name__: each for each in formats.FILTERS}
    environment.globals |= {"static": static, "link": link, "terms": terms}
    environment.globals["action_label"] = partial(labels.of_action, terms=terms)
    environment.globals["entry_label"] = partial(labels.of_entry, terms=terms)
    return environment
