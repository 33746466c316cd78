"""Completes the body of an update, so that Keycloak changes nothing but what the caller has asked for."""

from app.saga.run import Json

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
