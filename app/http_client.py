"""HTTP clients that are cheap enough to make for a single request."""

import ssl
from functools import cache
from typing import Any

import httpx


def client(**options: Any) -> httpx.AsyncClient:
    return httpx.AsyncClient(verify=_trusted(), **options)


@cache
def _trusted() -> ssl.SSLContext:
    """Returns one shared TLS context. Loading the certificates blocks the event loop for tens of milliseconds."""
    return httpx.create_ssl_context()
