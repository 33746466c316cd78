"""What Keycloak's resources have in common."""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar
from uuid import uuid4

from app.keycloak import manual_changes
from app.keycloak.admin import WAS_DELETED, Api
from app.saga import calls
from app.saga.errors import Clash, Permanent, Transient
from app.saga.inventory import Inventory, Remembered
from app.saga.resource import Consequence, Difference, Fate, Kind, Risk, mismatches
from app.saga.run import Json

MARK = "tenantry.owner"  # the attribute, set in the creating request, that says whose a resource is
KEY_MARK = "tenantry.key"  # likewise, on a resource in a tenant's realm: the key under which it was made

# Keycloak's own roles, scopes and clients, which every realm has. They can be used, and are never ours to remove.
BUILT_IN = frozenset(
    """offline_access uma_authorization acr address basic email microprofile-jwt organization phone profile roles
    service_account web-origins account account-console admin-cli broker realm-management security-admin-console
    """.split()  # noqa: SIM905
)


@dataclass(frozen=True)
class InRealm(Remembered):
    """The base class of a resource inside a realm. By default it needs no undo, because it goes with its realm."""

    realm: Api
    fact: str | None = field(default=None, kw_only=True)  # the name under which later steps find its id
    slot: str | None = field(default=None, kw_only=True)  # its key in the inventory, where its name may change

    @property
    def needs(self) -> tuple[str, ...]:
        return self.realm.needs

    @property
    def inventory_name(self) -> str | None:
        return self.slot

    @property
    def inventory_key(self) -> str | None:
        return self.inventory_name and f"{self.realm.scope}/{self.inventory_name}"

    @property
    def _inventory(self) -> Inventory:
        return self.realm.inventory

    def facts(self, found: Json) -> Json:
        return {self.fact: found["id"]} if self.fact else {}

    def wanted(self) -> Json:
        return {}

    async def can_join(self) -> bool:
        """False if this resource must be left out of the request that creates its realm."""
        return True

    def join(self, new_realm: Json) -> None:
        """Adds itself to the request that creates its realm, if it can be in one."""

    def _join(self, listed: list[Json], representation: Json) -> None:
        listed.append(representation | {"id": str(uuid4())})
        self._remember(listed[-1])

    async def existing(self) -> Json:
        """Returns the resource, or raises Permanent if it is missing. Resources that depend on this one call it."""
        found = await self.find()
        if found is None:
            await self.realm.get()  # If the whole realm is gone, this raises an error that says so.
            what = self.describe().removesuffix(f" in realm {self.realm.name}")
            raise Permanent(f"{what} is missing from realm {self.realm.name}.", WAS_DELETED)
        return found

    async def compare(self) -> list[Difference]:
        entry = self.inventory_entry
        is_first = not (entry and entry.applied) and not self._inventory.adoptable
        differences = await super().compare()
        if differences and is_first and (entry := self.inventory_entry):
            # These values were never applied, so no check may take the differences for changes by hand.
            self._inventory.note(str(self.inventory_key), entry.what, entry.id, {})
            differences = [
                replace(each, kind=Kind.BEHIND) if each.kind is Kind.DRIFT and each.risk is Risk.SAFE else each
                for each in differences
            ]
        if any(each.kind is Kind.BEHIND for each in differences) and await self._needs_a_deleted_resource():
            return [each.with_risk(Risk.CHANGES_ACCESS, manual_changes.NEEDS_DELETED) for each in differences]
        return differences

    async def _needs_a_deleted_resource(self) -> bool:
        """True if it depends on a resource that is gone, as when the blueprint gives a new role to a deleted group."""
        needed = [each for each in vars(self).values() if isinstance(each, OwnedResource) and each.inventory_entry]
        return any([await each.ours() is None for each in needed])

    def _missing(self) -> Difference:
        missing = super()._missing()
        was_deleted = missing.kind is Kind.DRIFT
        return (
            missing.with_risk(Risk.CHANGES_ACCESS, manual_changes.DELETED)
            if was_deleted
            else missing.with_risk(Risk.SAFE)
        )

    def _differences(self, found: Json) -> list[Difference]:
        by_hand = self._changed_by_hand(found)
        what, said = self.describe(), "{}: the blueprint no longer sets {}, which returns to Keycloak’s default."
        return [
            each.with_risk(Risk.CHANGES_ACCESS, manual_changes.CHANGED)
            if each.key in by_hand and not manual_changes.is_safe_to_revert(each.key, each.expected, each.found)
            else each.with_risk(Risk.SAFE)
            for each in super()._differences(found)
        ] + [
            Difference(what, *each, Kind.TO_REMOVE, said.format(what, each[0]), risk=Risk.SAFE)
            for each in mismatches(self._withdrawn(found), found)
        ]

    def _withdrawn(self, found: Json) -> Json:
        """Returns the defaults of the values that are no longer wanted, for a resource that takes such values back."""
        return {}

    def _changed_by_hand(self, found: Json) -> set[str]:
        """Returns the keys that no longer have their applied values, whether or not the blueprint has changed too.

        Without a record of that, as for an adopted realm, what is disabled still counts as disabled on purpose.
        """
        entry = self.inventory_entry
        if not self.inventory_key or (entry is None and self._inventory.adoptable):  # from before the inventory
            applied = self.wanted()
        else:
            applied = {"enabled": True} | (entry.applied if entry else {})
        return {key for key, _, _ in mismatches(applied, found)}


@dataclass(frozen=True)
class OwnedResource(InRealm):
    """A resource that carries an ownership mark, and is found by the id in the inventory.

    Its name and its mark serve until there is an id, and after it was recreated. With an owner it is removed by an
    undo, and is never adopted by its name alone.
    """

    is_marked = True
    NAMED_BY: ClassVar[str] = "name"  # the key of its representation

    owner: str | None = field(default=None, kw_only=True)

    @property
    def needs_undo(self) -> bool:
        return self.owner is not None

    @abstractmethod
    async def look(self) -> Json | None:
        """Looks up the resource that has this name, whether or not it is ours."""

    async def look_by_id(self, known_id: str) -> Json | None:
        return None

    @abstractmethod
    async def delete(self, found: Json) -> None: ...

    async def find(self) -> Json | None:
        named = await self.look()
        found = await self._ours_given(named)
        if named is not None and (found is None or found.get(self.NAMED_BY) != named.get(self.NAMED_BY)):
            raise self._clash()
        return found

    async def ours(self) -> Json | None:
        return await self._ours_given(await self.look())

    async def remove(self) -> None:
        if self.owner and (found := await self.ours()):
            await self.delete(found)
            if (left := await self.look()) and left.get("id") == found.get("id"):
                cause = f"{self.describe()} is still there after it was deleted."
                raise Transient(cause, "Look in Keycloak’s log, then retry.")
            calls.note(self.describe(), calls.Effect.REMOVED)
        if self.owner:
            self._inventory.drop(self.inventory_key)

    async def preview_undo(self) -> list[Consequence]:
        if self.owner and await self.ours():
            return [Consequence(Fate.REMOVED, self.describe())]
        if self.owner and await self.look() is not None:
            return [Consequence(Fate.KEPT, self.describe(), "It existed before this run.")]
        return []

    def mark(self) -> Json:
        return {"attributes": {MARK: self.owner}} if self.owner else {}

    def is_ours(self, found: Json) -> bool:
        if found.get("id") and found["id"] == self._inventory.id_of(self.inventory_key):
            return True
        if self.owner:
            return attribute(found, MARK) == self.owner
        made_by_us = self._key_mark and self._key_mark in (attribute(found, KEY_MARK), found.get("description"))
        built_in = found.get("builtIn") or (found.get(self.NAMED_BY) in BUILT_IN and "path" not in found)  # no group is
        return bool(made_by_us or built_in) or self._inventory.may_adopt(self.describe(), found.get("id"))

    @property
    def _key_mark(self) -> str:
        return f"tenantry:{self.inventory_key}"[:255] if self.inventory_key and not self.owner else ""

    async def _ours_given(self, named: Json | None) -> Json | None:
        known_id = self._inventory.id_of(self.inventory_key)
        if known_id and (named or {}).get("id") != known_id and (renamed := await self.look_by_id(known_id)):
            return renamed
        return named if named is not None and self.is_ours(named) else None

    def _clash(self) -> Clash:
        if self.owner:
            return Clash(
                f"{self.describe()} already exists, and this run did not create it.",
                "It was left untouched. Correct the subdomain, or have its owner remove it and retry.",
                action="correct",
            )
        return Clash(
            f"{self.describe()} is in the blueprint, but the tenant has made one of its own with that name.",
            "Rename one of the two, in the blueprint or in Keycloak.",
        )


def in_a_key(name: str) -> str:
    """Escapes a name for use in an inventory key, whose levels are separated by slashes."""
    return name.replace("/", "%2F")


def attribute(found: Json, name: str) -> str | None:
    """Returns an attribute's value. Some types of resource hold a single value, and others a list."""
    value = (found.get("attributes") or {}).get(name)
    return next(iter(value), None) if isinstance(value, list) else value


def first(items: Iterable[Json] | None, **having: object) -> Json | None:
    return next((item for item in items or () if all(item.get(k) == v for k, v in having.items())), None)


def merged(found: Json, wanted: Json) -> Json:
    """Merges `wanted` into `found`, recursively.

    Keys that we do not manage then survive a request that replaces a whole map.
    """
    return found | {
        key: merged(found.get(key) or {}, value) if isinstance(value, dict) else value for key, value in wanted.items()
    }


def defaults_for(applied: Json, wanted: Json, found: Json, default_of: Callable[[str, Any], Any]) -> Json:
    """Returns the defaults of the keys that we applied and no longer want.

    One that the tenant has set since is the tenant's.
    """
    defaults = {}
    for key, value in applied.items():
        if isinstance(value, dict):
            if inner := defaults_for(value, wanted.get(key, {}), found.get(key) or {}, default_of):
                defaults[key] = inner
        elif key not in wanted and not any(mismatches({key: value}, found)):
            defaults[key] = default_of(key, value)
    return defaults
