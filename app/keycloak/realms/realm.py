"""A realm itself."""

import asyncio
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from app.keycloak.admin import KEYCLOAK
from app.keycloak.base import MARK, OwnedResource, attribute, first, merged
from app.keycloak.realms import frontend_url
from app.saga.errors import Permanent
from app.saga.resource import Difference, Resource, Risk, data_loss_difference
from app.saga.run import Json

_REREAD_AFTER = (0.2, 1)  # seconds


@dataclass(frozen=True)
class Realm(OwnedResource):
    """A Keycloak realm."""

    NAMED_BY = "realm"
    difference_phrases: ClassVar = {
        "enabled": "is disabled",
        f"attributes.{MARK}": "has lost Tenantry’s ownership attribute",
    }

    display_name: str
    enabled: bool = field(default=True, kw_only=True)

    def describe(self) -> str:
        return f"Realm {self.realm.name}"

    @property
    def inventory_key(self) -> str | None:
        return self.realm.scope if self.owner else None

    def wanted(self) -> Json:
        return {"realm": self.realm.name, "enabled": self.enabled} | self.mark()

    async def look(self) -> Json | None:
        """Looks up the realm by name. One in which we have no rights comes back with its name and nothing else.

        Keycloak briefly hides a new realm from its creator in the same way, so Tenantry reads it up to three times
        before treating it as someone else's.
        """
        self.realm.follow(self.realm.name)
        found: Json | None = await self.realm.find()
        for pause in _REREAD_AFTER:
            if found is not None and "id" not in found:
                await asyncio.sleep(pause)
                self.realm.forget()
                found = await self.realm.find()
        return found

    async def look_by_id(self, known_id: str) -> Json | None:
        """Finds a renamed realm in the list of all, since Keycloak addresses realms by name alone.

        Listing is slow, so it is done only for one that is missed.
        """
        try:
            listed = first(await self.realm.admin.root.get("realms", briefRepresentation=True), id=known_id)
        except Permanent as error:
            if error.status != 403:  # which is how Keycloak gives an empty list, as in a cell without tenants
                raise
            listed = None
        if listed is None:
            return None
        self.realm.follow(listed["realm"])
        return dict(await self.realm.get())

    async def create(self) -> None:
        await self.realm.admin.root.post("realms", body={"displayName": self.display_name} | self.wanted())
        self.realm.forget()

    async def correct(self, found: Json) -> None:
        await self.realm.put(body=merged({"attributes": found.get("attributes")}, self.wanted()))

    async def delete(self, found: Json) -> None:
        await self.realm.delete()

    async def _ours_given(self, named: Json | None) -> Json | None:
        found = await super()._ours_given(named)
        if found is None and named is not None and self.inventory_entry and not attribute(named, MARK):
            raise self._cannot_tell(named)
        if found and self.owner:
            frontend_url.remember(self._inventory, found)
        return found

    def _cannot_tell(self, named: Json) -> Permanent:
        name = self.realm.name
        if "id" not in named:
            return Permanent(
                f"Tenantry’s service account has no rights in realm {name}, so it cannot tell whose that is.",
                f"In realm master, give the service account the roles of the client {name}-realm, such as "
                "manage-realm. Then try again.",
            )
        return Permanent(
            (
                f"Realm {name} is not the one that Tenantry made and lacks its ownership attribute, so Tenantry "
                "cannot tell whose it is."
            ),
            f"If it is this tenant’s, set its attribute {MARK} to {self.owner}; if not, to anything else.",
        )

    def _missing(self) -> Difference:
        sentence = f"{self.describe()} is gone, with its users."
        return data_loss_difference(self.describe(), sentence) if self.owner else super()._missing()

    def _changed_by_hand(self, found: Json) -> set[str]:
        """Leaves `enabled` out of the changes by hand, so that a suspended realm is disabled again unattended."""
        return super()._changed_by_hand(found) - {"enabled"}

    def _difference(self, key: str, expected: Any, actual: Any) -> Difference:
        difference = super()._difference(key, expected, actual)
        if key == "realm":
            return replace(difference, sentence=f"{self.describe()} has been renamed to “{actual}”.")
        if key == "enabled" and not self.enabled:
            return replace(difference, sentence=f"{self.describe()} is enabled, although the tenant is suspended.")
        if key == "enabled":
            return difference.with_risk(Risk.CHANGES_ACCESS, "A repair lets its people sign in again.")
        return difference


@dataclass(frozen=True)
class RealmOwnershipCheck(Resource):
    """Fails unless the realm is still this tenant's. A run can go on long after it last looked at the realm."""

    needs = (KEYCLOAK,)

    realm: Realm

    def describe(self) -> str:
        return f"{self.realm.describe()} is still this tenant’s"

    async def ensure(self) -> Json:
        await self.realm.existing()
        return {}
