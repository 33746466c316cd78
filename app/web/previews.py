"""Binds a form's confirmation to the preview that the page showed."""

import hashlib
import json
from collections.abc import Mapping

OUTDATED = "Nothing was started, because the form or its result has changed since the preview. Check it again."


def fingerprint(*shown: object) -> str:
    """A checksum of what a page shows, which its form sends back in a hidden field. It takes JSON and dataclasses."""
    return hashlib.sha256(json.dumps(shown, sort_keys=True, default=vars).encode()).hexdigest()[:32]


def is_outdated(values: Mapping[str, str], current: str, field: str = "preview") -> bool:
    """True if the form sent back another fingerprint. A script that posts without a preview sends none."""
    return values.get(field, current) != current
