"""A tenant's own single sign-on: the customer's identity provider, as a fragment of the tenant's realm. No I/O."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

from app.keycloak.updates import MASKED
from app.saga.run import Json
from app.tenants import encryption

ALIAS = "sso"
PROTOCOLS = {"oidc": "OpenID Connect", "saml": "SAML"}
DISPLAY_NAME = "Single sign-on"
WARN_BEFORE = timedelta(days=30)
RENEW = "Ask the customer for new metadata, and upload it under “Single sign-on” on the tenant’s page."

_ATTRIBUTES = ("email", "firstName", "lastName")
_FLOW, _NEW_OR_LINKED, _LINKED = "sso-first-login", "sso-create-or-link", "sso-link-with-proof"
# The realm file may have changed Keycloak's own first-login flow, so the provider gets one of its own. Someone whose
# address already has an account must open a link that is mailed to that account, whatever the provider says of them.
_FIRST_LOGIN = {
    _FLOW: [("authenticator", "idp-review-profile", "REQUIRED"), ("flowAlias", _NEW_OR_LINKED, "REQUIRED")],
    _NEW_OR_LINKED: [
        ("authenticator", "idp-create-user-if-unique", "ALTERNATIVE"),
        ("flowAlias", _LINKED, "ALTERNATIVE"),
    ],
    _LINKED: [
        ("authenticator", "idp-confirm-link", "REQUIRED"),
        ("authenticator", "idp-email-verification", "REQUIRED"),
    ],
}


@dataclass(frozen=True)
class Provider:
    """The customer's identity provider, as the tenant's spec has it."""

    protocol: str
    issuer: str
    display_name: str
    config: dict[str, str] = field(hash=False)
    client_id: str | None = None
    encrypted_secret: str | None = field(default=None, repr=False)
    expires_at: str | None = None  # of its last signing certificate

    @property
    def expiry(self) -> datetime | None:
        return datetime.fromisoformat(self.expires_at) if self.expires_at else None

    @property
    def warning(self) -> str | None:
        """A sentence on a certificate that has expired, or soon will."""
        now = datetime.now(UTC)
        if self.expiry is None or self.expiry > now + WARN_BEFORE:
            return None
        return (
            f"The certificate of its SAML provider {'expires' if self.expiry > now else 'expired'} on "
            f"{self.expiry.date()}. Sign-ins through that provider are at risk until it is renewed."
        )

    def secret(self, key: str) -> str | None:
        return encryption.decrypt(key, self.encrypted_secret) if self.encrypted_secret else None

    def as_fragment(self, key: str) -> Json:
        """Returns what it adds to the realm.

        After a change of Tenantry's key the secret cannot be read, and the mask tells Keycloak to keep the one it has.
        """
        is_saml = self.protocol == "saml"
        client = {} if is_saml else {"clientId": self.client_id, "clientSecret": self.secret(key) or MASKED}
        provider = {
            "alias": ALIAS,
            "providerId": self.protocol,
            "displayName": self.display_name,
            "enabled": True,
            "trustEmail": False,
            "firstBrokerLoginFlowAlias": _FLOW,
            "config": self.config | client | {"syncMode": "IMPORT"},
        }
        flows = [
            {
                "alias": alias,
                "authenticationExecutions": [{kind: name, "requirement": need} for kind, name, need in steps],
            }
            for alias, steps in _FIRST_LOGIN.items()
        ]
        mappers = [_attribute_mapper(name) for name in _ATTRIBUTES if is_saml]
        return {"identityProviders": [provider], "authenticationFlows": flows, "identityProviderMappers": mappers}


def key_for(derive_secret: Callable[[str], str], tenant_id: object) -> str:
    """Returns the key that encrypts one tenant's client secret."""
    return derive_secret(f"sso-secret:{tenant_id}")


def values_for_the_customer(issuer: str) -> dict[str, dict[str, str]]:
    """Returns what the customer enters at their provider, for each protocol. `issuer` is the tenant's own."""
    endpoint = f"{issuer}/broker/{ALIAS}/endpoint"
    saml = {"entity_id": issuer, "acs_url": endpoint, "metadata_url": f"{endpoint}/descriptor"}
    return {"oidc": {"redirect_uri": endpoint}, "saml": saml | {"attributes": ", ".join(_ATTRIBUTES)}}


def _attribute_mapper(name: str) -> Json:
    return {
        "name": name,
        "identityProviderAlias": ALIAS,
        "identityProviderMapper": "saml-user-attribute-idp-mapper",
        "config": {"attribute.name": name, "user.attribute": name, "syncMode": "INHERIT"},
    }
