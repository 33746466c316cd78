"""Completes the body of an update, so that Keycloak changes nothing but what the caller has asked for."""

from app.saga.run import Json

MASKED = "**********"  # what Keycloak shows in the place of a secret

# Every update of a realm that leaves out one of these fields or attributes resets it to Keycloak's default.
_RESET_FIELDS = ("oauth2DeviceCodeLifespan", "oauth2DevicePollingInterval")
_RESET_ATTRIBUTES = {
    "cibaAuthRequestedUserHint": "login_hint",
    "cibaBackchannelTokenDeliveryMode": "poll",
    "cibaExpiresIn": "120",
    "cibaInterval": "5",
    "parRequestUriLifespan": "60",
}


def for_realm(body: Json, found: Json) -> Json:
    """Adds the present values of the settings that Keycloak would otherwise reset.

    Attributes replace all the realm's own, so a body that has some is taken to have all. They are added only where
    that is needed, because they would overwrite a change that someone makes at the same moment.
    """
    kept = {key: found[key] for key in _RESET_FIELDS if key in found}
    attributes = found.get("attributes") or {}
    if any(attributes.get(key, default) != default for key, default in _RESET_ATTRIBUTES.items()):
        kept["attributes"] = attributes
    return kept | body


def for_client(body: Json) -> Json:
    """Leaves out masked values, such as a rotated secret. Keycloak would store the mask, and keeps what is left out.

    It is the other way round for identity providers, authenticators and the mail server. There, the mask is how an
    update says that the secret stays.
    """
    return {
        key: for_client(value) if isinstance(value, dict) else value for key, value in body.items() if value != MASKED
    }
