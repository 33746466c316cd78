"""A delta is the way in which one value differs between two specs of a tenant. No I/O."""

from dataclasses import dataclass
from typing import Any

from app.keycloak.realm_file import merging


@dataclass(frozen=True)
class Delta:
    """One value, before and after. Of a set, only the members that differ count, so that changes by hand survive."""

    path: str
    old: Any
    new: Any

    @property
    def is_of_a_set(self) -> bool:
        return self._members(self.old) is not None and self._members(self.new) is not None

    def applied_to(self, value: Any) -> Any:
        """Returns what becomes of a value that the realm or the inventory has."""
        old, new, present = self._members(self.old), self._members(self.new), self._members(value)
        if old is None or new is None or (present is None and value):
            return self.new
        kept = [each for each in present or () if each in new or each not in old]
        added = [each for each in new if each not in old and each not in kept]
        return merging.as_stored(self.path.partition("/")[2], [*kept, *added])

    def _members(self, value: Any) -> list[Any] | None:
        key, _, name = self.path.partition("/")
        return merging.members(name, value, key) if name else merging.members(key, value, "")
