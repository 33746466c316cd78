"""An identity provider and its client in the other realm share a secret, which must change in both or in neither."""

from dataclasses import dataclass, field, replace

from app.keycloak.brokering import SECRET_HASH, IdentityProvider, hash_of
from app.keycloak.clients import Client
from app.saga.resource import Difference, Kind, Resource, Risk
from app.saga.run import Json

_SECRET_KEYS = ("has_our_secret", f"config.{SECRET_HASH}")
_HELD_TOGETHER = "The client and the identity provider get a new secret together, and one of them needs a person."


@dataclass(frozen=True)
class BrokerSecret:
    """A client and an identity provider whose shared secret is compared and corrected as one."""

    client: Client
    provider: IdentityProvider

    def resources(self) -> list[Resource]:
        return [_Client(**vars(self.client), shared=self), _Provider(**vars(self.provider), shared=self)]

    async def differences_of(self, resource: Resource) -> list[Difference]:
        found = [(part, each) for part in (self.client, self.provider) for each in await part.compare()]
        if await self._is_as_tenantry_set_it():  # so it differs only because Tenantry has a new secret key
            as_planned: Json = {"kind": Kind.BEHIND, "caution": "", "risk": Risk.SAFE}
            found = [(part, replace(e, **as_planned) if e.key in _SECRET_KEYS else e) for part, e in found]
        is_held = any(each.risk is not Risk.SAFE for _, each in found)
        return [
            each.with_risk(Risk.CHANGES_ACCESS, _HELD_TOGETHER) if is_held and each.key in _SECRET_KEYS else each
            for part, each in found
            if part.stable_key == resource.stable_key
        ]

    async def _is_as_tenantry_set_it(self) -> bool:
        client, provider = await self.client.find(), await self.provider.find()
        return bool(client and provider and hash_of(client.get("secret", "")) == provider["config"].get(SECRET_HASH))


@dataclass(frozen=True)
class _Client(Client):
    shared: BrokerSecret = field(kw_only=True)

    async def compare(self) -> list[Difference]:
        return await self.shared.differences_of(self)

    async def correct(self, found: Json) -> None:
        """Corrects the client, and the provider too if the client's secret was replaced.

        Whoever did that has probably given it to the provider, where no check can see it.
        """
        provider = self.shared.provider
        if not found["has_our_secret"] and (present := await provider.find()) and provider.has_had_our_secret(present):
            await provider.correct_with_secret(present)
        await super().correct(found)


@dataclass(frozen=True)
class _Provider(IdentityProvider):
    shared: BrokerSecret = field(kw_only=True)

    async def compare(self) -> list[Difference]:
        return await self.shared.differences_of(self)
