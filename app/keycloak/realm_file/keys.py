"""Takes the settings of a realm file's key providers without their keys, so that each tenant gets new ones."""

import re
from collections.abc import Iterable, Iterator

from app.saga.run import Json

KEY_PROVIDER = "org.keycloak.keys.KeyProvider"

_CURVES = "P-(256|384|521)"
_RSA_SIZES = "1024|2048|3072|4096"
# The providers that generate their keys, each with a pattern for the values that its settings can have.
_SETTINGS = {
    "rsa-generated": {"keySize": _RSA_SIZES, "algorithm": "[RP]S(256|384|512)"},
    "rsa-enc-generated": {"keySize": _RSA_SIZES, "algorithm": "RSA1_5|RSA-OAEP(-256)?"},
    "hmac-generated": {"secretSize": "16|24|32|64|128|256|512", "algorithm": "HS(256|384|512)"},
    "aes-generated": {"secretSize": "16|24|32"},
    "ecdsa-generated": {"ecdsaEllipticCurveKey": _CURVES, "ecGenerateCertificate": "true|false"},
    "eddsa-generated": {"eddsaEllipticCurveKey": "Ed25519|Ed448"},
    "ecdh-generated": {
        "ecdhEllipticCurveKey": _CURVES,
        "ecdhAlgorithm": r"ECDH-ES(\+A(128|192|256)KW)?",
        "ecGenerateCertificate": "true|false",
    },
}
_IMPORTED = {"rsa": "rsa-generated", "rsa-enc": "rsa-enc-generated"}  # each with the provider that takes its place
# A new realm has one of each, for this algorithm. Keycloak adds none of them to an import that has any key provider.
_STANDARD = {"rsa-generated": "RS256", "rsa-enc-generated": "RSA-OAEP", "hmac-generated": "HS512", "aes-generated": ""}


def providers_in(realm: Json) -> tuple[list[Json], list[str]]:
    """Returns the key providers that a tenant gets, and a sentence for each part that is left out of them."""
    providers, notices = [], []
    for each in realm.get("components", {}).get(KEY_PROVIDER, ()):
        name, kind = str(each.get("name", each["providerId"])), _IMPORTED.get(each["providerId"], each["providerId"])
        config = {key: _first(value) for key, value in each.get("config", {}).items()}
        if "false" in (config.get("enabled"), config.get("active")):
            notices.append(f"left out: the key provider {name}, which is not active. A new realm has no old tokens.")
        elif kind not in _SETTINGS:
            notices.append(f"left out: the key provider {name}, because {kind} cannot make a key for each tenant.")
        else:
            patterns = _SETTINGS[kind] | {"priority": r"-?\d{1,18}"}
            given = {key: config[key] for key in patterns if config.get(key)}
            valid = {key: [value] for key, value in given.items() if re.fullmatch(patterns[key], value)}
            providers.append({"name": name, "providerId": kind, "config": valid})
            notices += [
                f"left out: {key} of the key provider {name}, because it cannot be “{given[key][:40]}”."
                for key in given
                if key not in valid
            ]
            if kind != each["providerId"]:
                notices.append(f"left out: the imported key of {name}. Each tenant gets one from {kind} instead.")
    return [*providers, *_missing(providers)], notices


def are_standard(providers: Iterable[Json]) -> bool:
    """True if Keycloak would make just these for a new realm by itself."""
    return all(each in _missing([]) for each in providers)


def _missing(providers: list[Json]) -> Iterator[Json]:
    """Yields the standard providers for whose algorithm the file has none."""
    for kind, algorithm in _STANDARD.items():
        configs = [each["config"] for each in providers if each["providerId"] == kind]
        if not any(config.get("algorithm", [algorithm]) == [algorithm] for config in configs):
            config = {"priority": ["100"]} | ({"algorithm": [algorithm]} if algorithm else {})
            yield {"name": f"{kind}-hs512" if algorithm == "HS512" else kind, "providerId": kind, "config": config}


def _first(value: object) -> str:
    """Returns a setting as text.

    An export has each setting as a list of one text. A hand-written file may have a bare number or boolean.
    """
    first = next(iter(value), "") if isinstance(value, list) else value
    return str(first).lower() if isinstance(first, bool) else str(first)
