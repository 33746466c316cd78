"""A tenant's overrides: the last of its layers, after the blueprint and the overlays. No I/O."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from datetime import datetime
from enum import StrEnum
from typing import Any

from app.keycloak.base import in_a_key
from app.keycloak.realm_file import merging
from app.keycloak.realm_file.edits import Edit, Verb
from app.saga.run import Json
from app.tenants import previews
from app.wording import shown

MOST = 500  # of one tenant
_NESTED = (("client", "role"), ("group", "group"))


class Target(StrEnum):
    """What an override is about. Each value is also its key in the API's document."""

    REALM = "realm"
    FEATURE = "features"
    UNMANAGED = "unmanaged"


@dataclass(frozen=True)
class Override:
    """One way in which a tenant may differ: an edit of its realm, a feature's value, or a resource left as it is."""

    target: Target
    edit: Edit  # the path of a feature is its name, and that of an unmanaged resource is its key
    replaced: Any = None  # what the layers below asked for when it was made
    # These three are filled in when it is recorded.
    actor: str = ""
    reason: str = ""
    created_at: str = ""

    @classmethod
    def of_feature(cls, name: str, value: Any, replaced: Any) -> "Override":
        return cls(Target.FEATURE, Edit([name], Verb.SET, value), replaced)

    @classmethod
    def unmanaged(cls, resource: str, what: str, with_dependents: bool, declined: list[Any]) -> "Override":
        """`declined` has the key and the expected value of each difference that was kept."""
        about = {"what": what, "with_dependents": with_dependents}
        return cls(Target.UNMANAGED, Edit([resource], Verb.SET, about), declined)

    @classmethod
    def from_json(cls, stored: Json) -> "Override":
        edit = Edit(**stored["edit"] | {"verb": Verb(stored["edit"]["verb"])})
        return replace(cls(**stored), target=Target(stored["target"]), edit=edit)

    def as_json(self) -> Json:
        return asdict(self) | {"edit": asdict(self.edit) | {"path": list(self.edit.path)}}

    @property
    def id(self) -> str:
        """Names what it is about, so that a later override of the same value takes its place."""
        member = "" if self.edit.verb is Verb.SET else merging.label(self.edit.value)
        return previews.fingerprint(self.target, self.edit.path, member)[:12]

    @property
    def created(self) -> datetime | None:
        return datetime.fromisoformat(self.created_at) if self.created_at else None

    @property
    def name(self) -> str:
        """The feature's name, or the unmanaged resource's key."""
        return str(self.edit.path[0])

    @property
    def sentence(self) -> str:
        if self.target is Target.FEATURE:
            return f"The feature {self.name} is {shown(self.edit.value)}."
        if self.target is Target.UNMANAGED:
            return f"{self.edit.value['what']} is left as it is."
        return self.edit.sentence

    def leaves_alone(self, resource: str) -> bool:
        """True if the resource with this key is unmanaged, or cannot be applied without the one that is."""
        if self.target is not Target.UNMANAGED:
            return False
        return resource == self.name or (self.edit.value["with_dependents"] and _depends_on(resource, self.name))


def _depends_on(resource: str, other: str) -> bool:
    """True if the resource is inside the other, or is a link to it or to something inside it. Both are keys."""
    name, (holder, _, last) = other.removeprefix("realm/"), resource.rpartition("/")
    is_a_link_of_the_file = f"{last.partition(':')[2]}%2F".startswith(f"{in_a_key(name)}%2F")
    # The blueprint's own links end with their target's name, but so do a client's role and a subgroup.
    is_a_namesake = (holder.removeprefix("realm/").partition(":")[0], last.partition(":")[0]) in _NESTED
    return resource.startswith(f"{other}/") or is_a_link_of_the_file or (last == name and not is_a_namesake)


def from_json(stored: Iterable[Json] | None) -> list[Override]:
    return [Override.from_json(each) for each in stored or ()]


def edits_in(overrides: Iterable[Override], target: Target) -> list[Edit]:
    return [each.edit for each in overrides if each.target is target]


def united(earlier: Sequence[Override], later: Sequence[Override]) -> list[Override]:
    """Returns both, without the earlier ones whose place a later one takes."""
    return list({each.id: each for each in (*earlier, *later)}.values())


def as_document(overrides: Sequence[Override]) -> Json:
    """Returns the overrides as the API and the editor have them."""
    realm: Json = {}
    removed: Json = {}
    for edit in edits_in(overrides, Target.REALM):
        merging.merge(removed if edit.verb is Verb.REMOVE else realm, edit.as_fragment())
    return {
        "realm": realm,
        "features": {each.name: each.edit.value for each in overrides if each.target is Target.FEATURE},
        "removed": removed,
        "unmanaged": [each.name for each in overrides if each.target is Target.UNMANAGED],
    }
