"""What Keycloak's resources have in common."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field

from app.keycloak.admin import KEYCLOAK, Api
from app.saga.errors import Permanent
from app.saga.resource import Consequence, Converging, Fate
from app.saga.run import Json

MARK = "tenantry.owner"  # the attribute, set in the creating request, that says whose a thing is


@dataclass(frozen=True)
class InRealm(Converging):
    """By default it needs no undo, because it goes with its realm."""

    needs = (KEYCLOAK,)

    realm: Api
    fact: str | None = field(default=None, kw_only=True)  # the name under which later steps find its id

    def facts(self, found: Json) -> Json:
        return {self.fact: found["id"]} if self.fact else {}

    def wanted(self) -> Json:
        return {}

    async def existing(self) -> Json:
        """For a resource that hangs on this one."""
        found = await self.find()
        if found is None:
            raise Permanent(
                f"{self.describe()} is missing from realm {self.realm.name}.",
                "An earlier step made it. Put it back, or undo the run.",
            )
        return found


@dataclass(frozen=True)
class Marked(InRealm):
    """With an owner, it is never adopted, changed or deleted unless it carries that owner's mark."""

    is_marked = True

    owner: str | None = field(default=None, kw_only=True)

    @property
    def needs_undo(self) -> bool:
        return self.owner is not None

    @abstractmethod
    async def look(self) -> Json | None:
        """Whatever has this name, ours or not."""

    @abstractmethod
    async def delete(self, found: Json) -> None: ...

    async def find(self) -> Json | None:
        found = await self.look()
        if found is not None and self.owner and not self.is_ours(found):
            raise Permanent(
                f"{self.describe()} already exists, and this run did not create it.",
                "It was left untouched. Correct the subdomain, or have its owner remove it and retry.",
            )
        return found

    async def ours(self) -> Json | None:
        found = await self.look()
        return found if found and self.is_ours(found) else None

    async def remove(self) -> None:
        if self.owner and (found := await self.ours()):
            await self.delete(found)

    async def preview_undo(self) -> list[Consequence]:
        found = await self.look() if self.owner else None
        if found is None:
            return []
        if self.is_ours(found):
            return [Consequence(Fate.REMOVED, self.describe())]
        return [Consequence(Fate.KEPT, self.describe(), "It existed before this run.")]

    def mark(self) -> Json:
        return {"attributes": {MARK: self.owner}} if self.owner else {}

    def is_ours(self, found: Json) -> bool:
        return self.owner is not None and (found.get("attributes") or {}).get(MARK) in (
            self.owner,
            [self.owner],
        )


def first(items: Iterable[Json] | None, **having: object) -> Json | None:
    return next((item for item in items or () if all(item.get(k) == v for k, v in having.items())), None)


def merged(found: Json, wanted: Json) -> Json:
    """For requests that replace a whole map, so that keys which we do not manage survive."""
    return found | {
        key: merged(found.get(key) or {}, value) if isinstance(value, dict) else value for key, value in wanted.items()
    }
