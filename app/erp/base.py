"""What a database that Tenantry created and an adopted one have in common."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

from app.erp.server import ERP_SERVER
from app.saga.inventory import Inventory, Remembered
from app.saga.resource import Difference, Kind, Risk
from app.saga.run import Json

_LETS_IN = "Someone may have done that on purpose. A repair opens it again, with Tenantry’s password."
_RESETS = "A repair puts the former password back. If that one has leaked, rotate the tenant’s secrets instead."
_RENAMES = "Someone may be restoring it. A repair renames it back."


class Database(Remembered):
    """The base class of a tenant's database, created or adopted.

    A person who blocks or renames a database, or changes its password, may be handling an incident. So none of those
    differences is safe, and a roll-out leaves them to a person.
    """

    needs = (ERP_SERVER,)
    inventory_key = "database"
    risks: ClassVar[Mapping[str, tuple[Risk, str]]] = {
        "can_log_in": (Risk.CHANGES_ACCESS, _LETS_IN),
        "open": (Risk.CHANGES_ACCESS, _LETS_IN),
        "database_name": (Risk.MANUAL, _RENAMES),
        "role_name": (Risk.MANUAL, _RENAMES),
        "takes_our_password": (Risk.CHANGES_ACCESS, _RESETS),
        "is_marked": (Risk.SAFE, ""),
        "open_to_every_role": (Risk.SAFE, ""),
        "has_owners_settings": (Risk.SAFE, ""),
    }

    inventory: Inventory
    key_id: str  # identifies the secret key and the rotation from which the password is derived

    @property
    def is_due_a_new_password(self) -> bool:
        """True if the secret key or the rotation has changed since the database last took Tenantry's password."""
        return self._recorded_key_id not in (None, self.key_id)

    async def compare(self) -> list[Difference]:
        if (found := await self.find()) is None:
            return [self._missing()]
        self._remember(found)
        return self._differences(found)

    @property
    def _inventory(self) -> Inventory:
        return self.inventory

    @property
    def _recorded_key_id(self) -> str | None:
        return self.inventory_entry.applied.get("key_id") if self.inventory_entry else None

    def _applied_to(self, found: Json) -> Json:
        is_proven = found["is_reachable"] and found["takes_our_password"]
        return self.wanted() | {"key_id": self.key_id if is_proven else self._recorded_key_id}

    def _difference(self, key: str, expected: Any, actual: Any) -> Difference:
        difference = super()._difference(key, expected, actual)
        if key == "takes_our_password" and self.is_due_a_new_password:
            return replace(difference, kind=Kind.BEHIND, risk=Risk.SAFE)
        return difference.with_risk(*self.risks[key]) if key in self.risks else difference
