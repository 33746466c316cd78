"""Binds a confirmation to the preview that was shown, so that nobody confirms something that they have not seen."""

import hashlib
import json

from app.saga.errors import Refused

OUTDATED = "Nothing was started, because what would be done has changed since the preview. Check it again."


class Outdated(Refused):
    """A confirmation names another preview than the present one."""


def fingerprint(*shown: object) -> str:
    """Returns the id of a preview: a checksum of what it shows. It takes JSON and dataclasses."""
    return hashlib.sha256(json.dumps(shown, sort_keys=True, default=vars).encode()).hexdigest()[:32]


def is_outdated(confirmed: str | None, current: str) -> bool:
    """True if a confirmation names another preview. A program that acts without a preview names none."""
    return confirmed not in (None, current)


def require_current(confirmed: str | None, current: str) -> None:
    if is_outdated(confirmed, current):
        raise Outdated(OUTDATED)
