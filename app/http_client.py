"""HTTP clients that are cheap enough to make for a single request."""

import ssl
from functools import cache
from typing import Any

import httpx


def client(**options: Any) -> httpx.AsyncClient:
    return httpx.AsyncClient(verify=_trusted(), **options)


@cache
def _trusted() -> ssl.SSLContext:
    """Loading the certificates holds up the event loop for tens of milliseconds."""
    return httpx.create_ssl_context()
