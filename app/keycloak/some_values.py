"""Compares and applies only some values of a client or of a realm's settings."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

from app.keycloak.clients import Client
from app.keycloak.realm_file import values
from app.keycloak.realm_file.deltas import Delta
from app.keycloak.realms import Settings, Themes
from app.saga import calls
from app.saga.inventory import Inventory
from app.saga.resource import Difference, Kind, Risk, Wrapper
from app.saga.run import Json


def path_of(key: str) -> str:
    """Returns a difference's key as the realm file's comparison writes it, with a slash before a key in a map."""
    return re.sub(r"^(attributes|browserSecurityHeaders)\.", r"\1/", key)


@dataclass(frozen=True)
class SomeValues(Wrapper):
    """Makes these changes to the resource. Other differences, and a missing resource, are left to a check."""

    inner: Client | Settings
    deltas: Mapping[str, Delta]  # by their paths

    async def compare(self) -> list[Difference]:
        found = await self.inner.compare()
        narrowed = (self._narrowed(each) for each in found if path_of(each.key) in self.deltas)
        due = [each for each in narrowed if each]
        if not due and all(each.key for each in found):
            self._remember()
        return due

    def _narrowed(self, difference: Difference) -> Difference | None:
        delta, found = self.deltas[path_of(difference.key)], difference.found
        if not delta.is_of_a_set:
            return difference
        if values.same(expected := delta.applied_to(found), found):
            return None
        return Difference(difference.what, difference.key, expected, found, Kind.BEHIND, risk=Risk.SAFE)

    async def ensure(self) -> Json:
        inner = self.inner
        if due := {path_of(each.key): each.expected for each in await self.compare()}:
            if isinstance(inner, Themes):
                await inner.require_installed()
            without_memory = replace(inner.realm, inventory=Inventory())  # or the other values would be taken back
            await replace(inner, realm=without_memory, values=values.patched({}, due)).correct(await inner.existing())
            calls.note(self.describe(), calls.Effect.CORRECTED)
            self._remember()
        return {}

    def _remember(self) -> None:
        """Records only these values as applied, so that the next check still finds the other differences."""
        inner = self.inner
        if (entry := inner.inventory_entry) and entry.applied:
            earlier = values.leaves(entry.applied)
            others = {path: each for path, each in earlier.items() if path not in self.deltas}
            now = {
                path: delta.applied_to(earlier.get(path, delta.old))
                for path, delta in self.deltas.items()
                if path in values.leaves(inner.wanted())
            }
            inner.realm.inventory.note(self.stable_key, entry.what, entry.id, values.patched({}, others | now))
