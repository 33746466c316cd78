"""Keeps what was typed into a form whose session had ended, so that the form comes back filled in after sign-in.

The values wait in a cookie, because nobody is signed in under whose name they could be stored.
"""

import json
import zlib
from base64 import urlsafe_b64decode, urlsafe_b64encode
from collections.abc import Mapping
from contextlib import suppress
from urllib.parse import urlsplit

from app.web.http import Req, form

COOKIE = "draft"
KEPT_FOR = 3600  # seconds
RESTORED = "Your session had ended, so nothing was done. The form is as you typed it: send it again."

_LONGEST_COOKIE = 3800
_LONGEST_DRAFT = 100_000
_NEVER_KEPT = ("csrf", "confirm", "seen", "preview", "nonce")


class FormNotAccepted(Exception):
    """One of the console's own forms was sent without a session, or from an earlier one."""

    def __init__(self, draft: str, is_signed_in: bool) -> None:
        self.draft = draft  # the value for the cookie
        self.is_signed_in = is_signed_in


async def of(request: Req) -> str:
    """Returns the cookie's value for the request's form, or an empty string if it is not to be kept.

    Only a form that has a page at the address that it is sent to can come back. Another site's form is never kept.
    """
    referrer = urlsplit(request.headers.get("referer", ""))
    is_on_its_page = (referrer.netloc, referrer.path) == (request.headers.get("host"), request.url.path)
    is_own = request.htmx.target == "dialog" if request.htmx else is_on_its_page
    if not (is_own and request.content_type[0] == "application/x-www-form-urlencoded"):
        return ""
    values = {name: value for name, value in (await form(request)).items() if name not in _NEVER_KEPT}
    packed = urlsafe_b64encode(zlib.compress(json.dumps([request.url.path, values], ensure_ascii=False).encode()))
    return packed.decode().rstrip("=") if len(packed) <= _LONGEST_COOKIE else ""


def values_for(path: str, cookie: str) -> Mapping[str, str] | None:
    """Returns the values in a cookie, if they are those of the form at this path."""
    with suppress(ValueError, TypeError, AttributeError, RecursionError, zlib.error):
        kept_for, values = json.loads(zlib.decompressobj().decompress(urlsafe_b64decode(cookie + "=="), _LONGEST_DRAFT))
        return {name: str(value) for name, value in values.items()} if kept_for == path else None
    return None
