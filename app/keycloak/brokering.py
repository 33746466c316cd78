"""Signing in to one realm through another."""

import hashlib
from dataclasses import dataclass, field
from typing import ClassVar

from app.keycloak.base import InRealm, merged
from app.saga.run import Json

SECRET_HASH = "tenantry.secretHash"  # in a provider's configuration


def hash_of(secret: str) -> str:
    return hashlib.sha256(secret.encode()).hexdigest()[:8]


@dataclass(frozen=True)
class Addresses:
    """A Keycloak's two addresses.

    Browsers use the public one, which is also the issuer; servers use the internal one.
    """

    public: str
    internal: str

    def issuer(self, realm: str) -> str:
        return f"{self.public}/realms/{realm}"

    def for_browser(self, realm: str, endpoint: str) -> str:
        return f"{self.issuer(realm)}/protocol/openid-connect/{endpoint}"

    def for_server(self, realm: str, endpoint: str) -> str:
        return f"{self.internal}/realms/{realm}/protocol/openid-connect/{endpoint}"

    def broker_endpoint(self, realm: str, provider: str) -> str:
        return f"{self.issuer(realm)}/broker/{provider}/endpoint"


@dataclass(frozen=True)
class IdentityProvider(InRealm):
    """An identity provider that leads to the realm named `alias`, on the server that has these addresses."""

    difference_phrases: ClassVar = {f"config.{SECRET_HASH}": "has a different secret from Tenantry’s"}

    alias: str
    title: str
    addresses: Addresses
    client_id: str
    first_login_flow: str
    secret: str = field(repr=False)

    def describe(self) -> str:
        return f"Identity provider {self.alias}"

    @property
    def inventory_name(self) -> str:
        return f"provider:{self.alias}"

    def wanted(self) -> Json:
        at = self.addresses
        return {
            "alias": self.alias,
            "displayName": self.title,
            "providerId": "keycloak-oidc",
            "enabled": True,
            "firstBrokerLoginFlowAlias": self.first_login_flow,
            "config": {
                "issuer": at.issuer(self.alias),
                "authorizationUrl": at.for_browser(self.alias, "auth"),
                "logoutUrl": at.for_browser(self.alias, "logout"),
                "tokenUrl": at.for_server(self.alias, "token"),
                "jwksUrl": at.for_server(self.alias, "certs"),
                "useJwksUrl": "true",
                "validateSignature": "true",
                "disableUserInfo": "true",
                "clientId": self.client_id,
                "clientAuthMethod": "client_secret_post",
                "pkceEnabled": "true",
                "pkceMethod": "S256",
                "defaultScope": "openid",
                "syncMode": "IMPORT",
                # The secret reads back masked. This tells when it is due to change.
                SECRET_HASH: hash_of(self.secret),
            },
        }

    async def find(self) -> Json | None:
        found: Json | None = await self.realm.find("identity-provider", "instances", self.alias)
        return found

    async def create(self) -> None:
        await self.realm.post("identity-provider", "instances", body=self._body({}))

    def join(self, new_realm: Json) -> None:
        new_realm.setdefault("identityProviders", []).append(self._body({}))

    async def correct(self, found: Json) -> None:
        """Updates the provider.

        Its secret is written only when it is due to change, since someone may have replaced it, which cannot be seen.
        """
        if found["config"].get("clientId") == self.client_id and self.has_had_our_secret(found):
            await self.realm.put("identity-provider", "instances", self.alias, body=merged(found, self.wanted()))
        else:
            await self.correct_with_secret(found)

    def has_had_our_secret(self, found: Json) -> bool:
        return bool(found["config"].get(SECRET_HASH) == hash_of(self.secret))

    async def correct_with_secret(self, found: Json) -> None:
        await self.realm.put("identity-provider", "instances", self.alias, body=self._body(found))

    def _id_in(self, found: Json) -> str | None:
        return found.get("internalId")

    def _body(self, found: Json) -> Json:
        return merged(merged(found, self.wanted()), {"config": {"clientSecret": self.secret}})
