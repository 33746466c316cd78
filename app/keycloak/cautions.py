"""Decides which changes by hand a roll-out may undo without a person.

Someone who disables a client, replaces a secret or takes away a role may be stopping an attack. Tenantry cannot tell
that from a mistake, so every change by hand gets a caution unless it is to one of the keys that are listed here.
"""

import re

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


def for_change_by_hand(key: str) -> str:
    """Returns the caution, which is empty if the key is harmless."""
    return "" if any(re.fullmatch(pattern, key, re.IGNORECASE) for pattern in _HARMLESS) else CHANGED
