"""Reads the metadata of a customer's identity provider into the settings that Keycloak needs. No I/O.

Keycloak can read metadata too, but it accepts a document without keys, and then checks no signature.
"""

import json
import re
from base64 import b64decode
from dataclasses import dataclass
from datetime import datetime
from typing import Any
from urllib.parse import urlsplit
from xml.etree.ElementTree import Element, ParseError

from cryptography import x509
from defusedxml import DefusedXmlException, ElementTree

LONGEST = 500_000  # characters

_MD, _DS = "{urn:oasis:names:tc:SAML:2.0:metadata}", "{http://www.w3.org/2000/09/xmldsig#}"
_POST, _REDIRECT = (f"urn:oasis:names:tc:SAML:2.0:bindings:HTTP-{name}" for name in ("POST", "Redirect"))
# The formats of a NameID by which a person can be recognised again, the most useful first.
_NAME_IDS = (
    "urn:oasis:names:tc:SAML:1.1:nameid-format:emailAddress",
    "urn:oasis:names:tc:SAML:2.0:nameid-format:persistent",
    "urn:oasis:names:tc:SAML:1.1:nameid-format:unspecified",
)
_TRANSIENT = "urn:oasis:names:tc:SAML:2.0:nameid-format:transient"
_ONLY_TRANSIENT = (
    "The metadata lists only transient NameIDs, by which nobody can be recognised again. "
    "Sign-ins fail unless the customer sets their provider to send each person’s e-mail address as the NameID."
)
_GOOGLE = "https://accounts.google.com"
_ANY_GOOGLE_ACCOUNT = (
    "Google’s issuer is the same for everyone. Any Google account can sign in, "
    "unless the customer has set their OAuth client’s audience to “Internal”."
)
_FROM_A_BROWSER = r"This XML file does not appear to have any style information[^<]*"


@dataclass(frozen=True)
class Metadata:
    """What Tenantry keeps of a provider's metadata."""

    issuer: str  # for SAML, its entity id
    config: dict[str, str]  # of Keycloak's identity provider
    expires_at: datetime | None = None  # when the last of its signing certificates does
    warning: str = ""  # for the person who confirms it


def read(protocol: str, document: str, allow_http: bool = False) -> Metadata:
    """Reads a document. Raises ValueError with a sentence for the person who gave it."""
    text = re.sub(f"^{_FROM_A_BROWSER}", "", document.lstrip("\ufeff").strip())
    if len(text) > LONGEST:
        raise ValueError(f"Must be at most {LONGEST:,} characters. Use the metadata of the one provider.")
    if re.match(r"https?://\S+$", text):
        raise ValueError("Is an address. Download the document from it, and give the document itself.")
    if text.startswith("{" if protocol == "saml" else "<"):
        other = "OpenID Connect" if protocol == "saml" else "SAML"
        raise ValueError(f"Looks like metadata for {other}. Choose that protocol, or give another document.")
    return (_saml if protocol == "saml" else _oidc)(text, allow_http)


def _oidc(text: str, allow_http: bool) -> Metadata:
    try:
        given = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"Is not valid JSON: {error}.") from None
    if not isinstance(given, dict):
        raise ValueError("Must be the JSON object that the provider has at /.well-known/openid-configuration.")
    keys = {"issuer": "issuer", "authorizationUrl": "authorization_endpoint", "tokenUrl": "token_endpoint"}
    keys |= {"jwksUrl": "jwks_uri"} | ({"userInfoUrl": "userinfo_endpoint"} if given.get("userinfo_endpoint") else {})
    config = {ours: _address(theirs, given.get(theirs), allow_http) for ours, theirs in keys.items()}
    if "{" in config["issuer"]:
        raise ValueError("Is for every organisation of that provider. Use the document of the customer’s own.")
    methods = _listed(given, "token_endpoint_auth_methods_supported") or ["client_secret_basic"]
    if (method := next((m for m in ("client_secret_post", "client_secret_basic") if m in methods), None)) is None:
        raise ValueError("The provider does not accept a client secret, which Tenantry needs.")
    offered = _listed(given, "scopes_supported") or ["profile", "email"]
    config |= {"clientAuthMethod": method, "useJwksUrl": "true", "validateSignature": "true"}
    config["defaultScope"] = " ".join(["openid", *(each for each in ("profile", "email") if each in offered)])
    if "S256" in _listed(given, "code_challenge_methods_supported"):
        config |= {"pkceEnabled": "true", "pkceMethod": "S256"}
    return Metadata(config["issuer"], config, warning=_ANY_GOOGLE_ACCOUNT if config["issuer"] == _GOOGLE else "")


def _saml(text: str, allow_http: bool) -> Metadata:
    entity, provider = _identity_provider_in(text)
    services = {each.get("Binding"): each.get("Location") for each in provider.findall(f"{_MD}SingleSignOnService")}
    if (binding := next((each for each in (_REDIRECT, _POST) if each in services), None)) is None:
        raise ValueError("Has no SingleSignOnService with the binding HTTP-Redirect or HTTP-POST.")
    certificates = _signing_certificates(provider)
    formats = [(each.text or "").strip() for each in provider.findall(f"{_MD}NameIDFormat")]
    if not (issuer := entity.get("entityID", "").strip()):
        raise ValueError("Has no entityID.")
    config = {
        "idpEntityId": issuer,
        "singleSignOnServiceUrl": _address("SingleSignOnService", services[binding], allow_http),
        "postBindingAuthnRequest": str(binding == _POST).lower(),
        "postBindingResponse": "true",
        "wantAuthnRequestsSigned": str(provider.get("WantAuthnRequestsSigned") in ("true", "1")).lower(),
        "signatureAlgorithm": "RSA_SHA256",
        "validateSignature": "true",
        "signingCertificate": ",".join(certificates),
        "nameIDPolicyFormat": next((each for each in _NAME_IDS if each in formats), _NAME_IDS[0]),
        "principalType": "SUBJECT",
    }
    expires_at = max(each.not_valid_after_utc for each in certificates.values())
    return Metadata(issuer, config, expires_at, _ONLY_TRANSIENT if set(formats) == {_TRANSIENT} else "")


def _identity_provider_in(text: str) -> tuple[Element, Element]:
    try:
        root = ElementTree.fromstring(text, forbid_dtd=True)
    except DefusedXmlException:
        raise ValueError("Has a DOCTYPE, which metadata does not need and Tenantry does not read.") from None
    except (ParseError, ValueError) as error:
        raise ValueError(f"Is not valid XML: {error}.") from None
    entities = root.iter(f"{_MD}EntityDescriptor")
    found = [(entity, each) for entity in entities for each in entity.findall(f"{_MD}IDPSSODescriptor")]
    if not found:
        raise ValueError("Describes no identity provider. Ask the customer for their provider’s (IdP) metadata.")
    if found[1:]:
        raise ValueError(f"Describes {len(found)} identity providers. Use the metadata of the customer’s own.")
    return found[0]


def _signing_certificates(provider: Element) -> dict[str, x509.Certificate]:
    keys = [each for each in provider.findall(f"{_MD}KeyDescriptor") if each.get("use", "signing") == "signing"]
    # A key may come with the certificates of its authorities, which must not count as signers.
    firsts = [key.findtext(f".//{_DS}X509Certificate", "") for key in keys]
    texts = [re.sub(r"-----[A-Z ]+-----|\s", "", each) for each in firsts if each.strip()]
    if not texts:
        raise ValueError("Has no signing certificate, so nobody could tell its sign-ins from forged ones.")
    try:
        return {text: x509.load_der_x509_certificate(b64decode(text)) for text in texts}
    except (ValueError, x509.InvalidVersion):
        raise ValueError("Has a signing certificate that cannot be read.") from None


def _address(name: str, given: Any, allow_http: bool) -> str:
    if not isinstance(given, str) or not (address := given.strip()):
        raise ValueError(f"Has no {name}.")
    parts = urlsplit(address)
    is_whole = parts.hostname and address.isprintable() and " " not in address and len(address) <= 2000
    if not is_whole or parts.scheme not in ("https", *(["http"] if allow_http else [])):
        raise ValueError(f"Its {name} must be an https:// address.")
    return address


def _listed(given: dict[str, Any], key: str) -> list[Any]:
    return found if isinstance(found := given.get(key), list) else []
