"""What a realm allows its accounts to hold."""

from dataclasses import dataclass
from typing import Any

from app.keycloak.base import InRealm, first
from app.saga.resource import Difference
from app.saga.run import Json


@dataclass(frozen=True)
class ProfileAttribute(InRealm):
    """An attribute in the user profile. Keycloak drops attributes that the profile does not declare."""

    name: str
    title: str

    def describe(self) -> str:
        return f"User attribute {self.name}, which only administrators can edit"

    @property
    def inventory_name(self) -> str:
        return f"profile/attribute:{self.name}"

    def wanted(self) -> Json:
        return {"name": self.name, "permissions": {"view": ["admin"], "edit": ["admin"]}}

    async def find(self) -> Json | None:
        profile = await self.realm.find("users", "profile") or {}
        return first(profile.get("attributes"), name=self.name)

    async def create(self) -> None:
        profile = await self.realm.get("users", "profile")
        others = [each for each in profile["attributes"] if each["name"] != self.name]
        profile["attributes"] = [*others, self.wanted() | {"displayName": self.title}]
        await self.realm.put("users", "profile", body=profile)


@dataclass(frozen=True)
class NamesAsTyped(InRealm):
    """Lifts the user profile's restrictions on names.

    By default Keycloak refuses `Bob & Sally`, and stops a person with one name at a form.
    """

    NAMES = ("firstName", "lastName")
    VALIDATOR = "person-name-prohibited-characters"
    inventory_name = "profile/names"

    def describe(self) -> str:
        return "A user profile that takes names as people write them"

    def wanted(self) -> Json:
        return {"restricted": []}

    def _difference(self, key: str, expected: Any, actual: Any) -> Difference:
        sentence = (
            "The user profile rejects names such as “Bob & Sally”. A roll-out or a repair removes that restriction."
        )
        return Difference(self.describe(), key, expected, actual, sentence=sentence)

    async def find(self) -> Json | None:
        profile = await self.realm.find("users", "profile")
        if profile is None:
            return None
        names = [each for each in profile["attributes"] if each["name"] in self.NAMES]
        restricted = [n["name"] for n in names if "required" in n or self.VALIDATOR in n.get("validations", {})]
        return {"restricted": restricted}

    async def create(self) -> None:
        profile = await self.realm.get("users", "profile")
        for each in profile["attributes"]:
            if each["name"] in self.NAMES:
                each.pop("required", None)
                each.get("validations", {}).pop(self.VALIDATOR, None)
        await self.realm.put("users", "profile", body=profile)
