"""Compares and applies only some values of a client or of a realm's settings."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace

from app.keycloak.clients import Client
from app.keycloak.realm_file import values
from app.keycloak.realms import Settings, Themes
from app.saga import calls
from app.saga.inventory import Inventory
from app.saga.resource import Difference, Wrapper
from app.saga.run import Json


def path_of(key: str) -> str:
    """Returns a difference's key as the realm file's comparison writes it, with a slash before a key in a map."""
    return re.sub(r"^(attributes|browserSecurityHeaders)\.", r"\1/", key)


@dataclass(frozen=True)
class SomeValues(Wrapper):
    """Keeps these values as they are wanted. Other differences, and a missing resource, are left to a check."""

    inner: Client | Settings
    paths: Collection[str]

    async def compare(self) -> list[Difference]:
        found = await self.inner.compare()
        if not any(each.key == "" or path_of(each.key) in self.paths for each in found):
            self._remember()
        return [each for each in found if path_of(each.key) in self.paths]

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
            earlier = {path: each for path, each in values.leaves(entry.applied).items() if path not in self.paths}
            now = {path: each for path, each in values.leaves(inner.wanted()).items() if path in self.paths}
            inner.realm.inventory.note(self.stable_key, entry.what, entry.id, values.patched({}, earlier | now))
