"""Decides which changes by hand a roll-out may undo without a person.

Someone who disables a client, replaces a secret or takes away a role may be stopping an attack. Tenantry cannot tell
that from a mistake, so every change by hand counts as a change of access unless this module knows it to be harmless.
"""

import re
from typing import Any

CHANGED = "Someone changed this by hand, perhaps during an incident. Find out why before you repair it."
DELETED = "Someone removed this by hand, perhaps during an incident. Find out why before you repair it."
NEEDS_DELETED = "It belongs to something that was removed by hand. Find out why before you repair it."

# None of these decides who can sign in, or what they may do. A key inside a map follows a dot or a slash.
_HARMLESS = (
    r"display(Name|NameHtml|Header|Description)|description|config/.*: description|smtpServer.fromDisplayName",
    r"\w+Theme|internationalizationEnabled|supportedLocales|defaultLocale|alwaysDisplayInConsole|annotations",
    r"attributes.(name_en|name_ar|logoUri|gui\.order|consent\.screen\.text|tenantry\.owner)|config.guiOrder",
    r"(attributes.)?[\w.]*(Lifespan|Timeout|ExpiresIn|Interval)(RememberMe|ForImplicitFlow)?",
)


def is_safe_to_revert(key: str, expected: Any, found: Any) -> bool:
    """True if putting the expected value back gives nobody any access."""
    is_harmless = any(re.fullmatch(pattern, key, re.IGNORECASE) for pattern in _HARMLESS)
    return is_harmless or _was_loosened(key, expected, found)


def _was_loosened(key: str, expected: Any, found: Any) -> bool:
    if key in ("redirectUris", "webOrigins"):
        return set(found or ()) > set(expected or ())
    if key == "failureFactor":
        return bool(expected and found and int(found) > int(expected))
    return key in ("bruteForceProtected", "verifyEmail") and not found
