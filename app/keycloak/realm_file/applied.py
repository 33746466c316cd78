"""Compares and applies one resource of the realm file."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import timedelta

from app.keycloak import manual_changes
from app.keycloak.admin import KEYCLOAK
from app.keycloak.base import KEY_MARK, attribute
from app.keycloak.realm_file import values
from app.keycloak.realm_file.cleaning import MASKED
from app.keycloak.realm_file.contents import RealmFileContext
from app.keycloak.realm_file.live import RealmSnapshot
from app.keycloak.realm_file.model import NOT_EVERYWHERE, RETIRED, RealmResource, ResourceType
from app.keycloak.realm_file.values import Change
from app.keycloak.realm_file.writers import writer_of
from app.saga import calls
from app.saga.errors import Clash, Permanent, StepError, Transient
from app.saga.resource import Difference, Kind, Resource, Risk
from app.saga.run import NOTE, Json
from app.wording import shown, some_of

TIME_PER_RESOURCE = timedelta(milliseconds=500)  # so that a step's time limit grows with its plan

_NAMES = ("name", "clientId", "alias")
_BY_HAND = (
    "Keycloak does not let Tenantry’s service account make some changes in an existing realm, such as "
    "granting realm-admin. "
    "Make this one by hand, or take it out of the realm file. Then retry."
)


@contextmanager
def about(what: str) -> Iterator[None]:
    """Adds the resource's name to Keycloak's refusals, which do not say what they are about."""
    try:
        yield
    except StepError as error:
        if error.status:
            remedy = _BY_HAND if error.status == 403 else error.problem.remedy
            error.problem = replace(error.problem, cause=f"{what}: {error.problem.cause}", remedy=remedy)
        raise


@dataclass(frozen=True)
class Applied(Resource):
    """Keeps one resource in the realm as the realm file has it."""

    needs = (KEYCLOAK,)

    contents: RealmFileContext
    thing: RealmResource

    @property
    def resource(self) -> RealmResource:
        """The same as `thing`, which is the field's released name."""
        return self.thing

    @property
    def stable_key(self) -> str:
        return self.resource.key

    @property
    def extra_time(self) -> timedelta:
        return TIME_PER_RESOURCE

    def describe(self) -> str:
        return self.resource.what

    async def compare(self) -> list[Difference]:
        live = await self.contents.snapshot()
        if live is None or self._is_unsupported(live):  # the realm's creation brings it all back
            return []
        if (found := self.find(live)) is None:
            return self._missing(live)
        if not (changes := self._changes(found)):
            self._remember(found, self._before(found))
        elif self.contents.inventory.adoptable is None:  # an adoption: it is ours from now on, and keeps its secrets
            actual, seal = values.leaves(found.values), self.contents.file.sealed
            given = {p: seal(p, v) for p, v in values.leaves(self.resource.values).items() if actual.get(p) == MASKED}
            self.contents.inventory.note(self.resource.key, self.resource.what, live.id_of(found), {"given": given})
            changes = self._changes(found)
        return [self._difference(each) for each in changes]

    async def ensure(self) -> Json:
        await self.contents.require_support()
        with about(self.resource.what):
            return await self._ensure()

    async def ensure_after(self, review: Callable[[list[Difference]], None]) -> Json:
        if await self.contents.snapshot():
            await self.contents.refresh(self.resource)
        return await super().ensure_after(review)

    async def _ensure(self) -> Json:
        live = await self.contents.existing_snapshot()
        if self._is_unsupported(live):
            return {}
        if (found := self.find(live)) is None or self._changes(found):
            live = await self.contents.refresh(self.resource)
        known, found = self._applied.get("became", {}), self.find(live)
        is_new, before = found is None, self._before(found)
        if found is None:
            made = await writer_of(self.resource, live).create(self.resource, self.contents.file.id_for(self.resource))
            live, found = await self._read_back(made)
            self.contents.inventory.note(self.resource.key, self.resource.what, live.id_of(found), {})
        if changes := self._changes(found):
            changed = values.patched(found.values, {each.path: each.expected for each in changes})
            await writer_of(self.resource, live).change(self.resource, found, changed)
            live, found = await self._read_back(found.own_id)
            if not is_new and not found.raw.get("builtIn"):
                self._require_kept(changes, found)
        if is_new or changes:
            calls.note(self.describe(), calls.Effect.CREATED if is_new else calls.Effect.CORRECTED)
        lost = self._remember(found, before)
        if news := [path for path in lost if path not in known or lost[path] != known[path]]:
            return {
                NOTE
                + self.resource.key: f"{self.resource.what}: Keycloak did not keep {some_of(news)} as the file has it."
            }
        return {}

    def find(self, live: RealmSnapshot) -> RealmResource | None:
        found, named = live.locate(self.resource), live.find_by_name(self.resource)
        if named is not None and (named is not found or not self._is_ours(live, named)):
            raise Clash(
                f"{self.resource.what} is in {self.contents.source}, "
                "but the tenant has made one of its own with that name.",
                f"Rename one of the two, in {self.contents.source} or in Keycloak.",
            )
        return found

    @property
    def _applied(self) -> Json:
        entry = self.contents.inventory.entries.get(self.resource.key)
        return entry.applied if entry else {}

    def _is_ours(self, live: RealmSnapshot, found: RealmResource) -> bool:
        resource, inventory = self.resource, self.contents.inventory
        if resource.type in (ResourceType.ATTRIBUTE, ResourceType.ATTRIBUTE_GROUP) and not (
            self._applied or self._changes(found)
        ):
            return True  # it has neither an id nor room for a mark
        # A link is the same whoever made it, and in a holder of ours a mapper's name is ours.
        if resource.target or found.is_built_in or resource.type in (ResourceType.MAPPER, ResourceType.PROVIDER_MAPPER):
            return True
        marks = (found.own_id, attribute(found.raw, KEY_MARK))
        is_marked = any(self.contents.file.is_id_for(resource, mark) for mark in marks)
        is_known = live.id_of(found) == inventory.id_of(resource.key)
        return is_marked or is_known or inventory.may_adopt(resource.what, live.id_of(found))

    def _is_unsupported(self, live: RealmSnapshot) -> bool:
        """True if Keycloak's import dropped the resource, or it is a built-in one that this server does not have."""
        entry, target = self.contents.inventory.entries.get(self.resource.key), self.resource.target
        if entry and entry.id is None and "sort" in entry.applied:
            return bool(
                entry.applied["given"] == values.on_record(self.resource, None, self.contents.file.sealed, {})["given"]
            )
        if target and target.is_built_in and target.name in NOT_EVERYWHERE:
            return not live.locate(target)
        return self.resource.name in RETIRED and self.resource.is_built_in and not live.locate(self.resource)

    def _changes(self, found: RealmResource) -> list[Change]:
        changes = values.changes(self.resource, self._applied, found, self.contents.file.sealed)
        is_settings = self.resource.type is ResourceType.SETTINGS
        return [each for each in changes if not (is_settings and each.path in self.contents.file.set_elsewhere)]

    def _before(self, found: RealmResource | None) -> Json:
        """Returns the former values of a built-in resource, where the file sets them for the first time."""
        if found is None:
            return (
                dict.fromkeys(("enabled", "defaultAction"), False) if self.resource.type is ResourceType.ACTION else {}
            )
        actual, seal = values.leaves(found.values), self.contents.file.sealed
        new = values.leaves(self.resource.values).keys() - self._applied.get("given", {}).keys()
        has_a_past = found.is_built_in or bool(found.holder and found.holder.is_built_in)
        former = {path: actual.get(path) for path in new if has_a_past}
        return {path: value for path, value in former.items() if seal(path, value) is value}

    def _remember(self, found: RealmResource, before: Json) -> Json:
        holder = self.resource.holder
        came_with_the_realm = (holder is None or holder.is_built_in) and self.resource.type is ResourceType.MAPPER
        is_keycloaks = self._applied.get("built_in") or (
            came_with_the_realm and not self._applied and not self.contents.file.is_id_for(self.resource, found.own_id)
        )
        earlier = self._applied.get("before", {})
        return self.contents.remember(self.resource, found, before | earlier, is_keycloaks=bool(is_keycloaks))

    async def _read_back(self, known_id: str | None) -> tuple[RealmSnapshot, RealmResource]:
        live = await self.contents.read_back(self.resource, known_id)
        if (found := live.locate(self.resource)) is None:
            raise Transient(f"{self.resource.what} is not there after it was created.", "Look in Keycloak’s log.")
        return live, found

    def _require_kept(self, changes: list[Change], found: RealmResource) -> None:
        actual = values.leaves(found.values)
        for each in changes:
            now = actual.get(each.path)
            # Keycloak may put a value of its own in the place of an attribute that is taken away.
            is_its_own = each.kind is Kind.TO_REMOVE and ("/" in each.path or now != each.found)
            if not (is_its_own or now == MASKED or values.same(each.expected, now)):
                raise Permanent(
                    f"{self.resource.what}: Keycloak did not keep the value of {each.path}.",
                    "Check that it supports this setting and value, and lets it be changed. Then retry.",
                    self._difference(Change(each.path, each.expected, now, each.kind)).sentence,
                )

    def _missing(self, live: RealmSnapshot) -> list[Difference]:
        what, holder = self.resource.what, self.resource.holder
        if self.resource.type is ResourceType.USES_SCOPE and holder and not live.locate(holder):
            return []  # a client is created with its scopes
        if self._applied:
            return [
                Difference(what, "", "present", "missing", caution=manual_changes.DELETED, risk=Risk.CHANGES_ACCESS)
            ]
        new = Difference(what, "", "present", "missing", Kind.BEHIND, f"{what} is new in {self.contents.source}.")
        if self._needs_a_deleted_resource(live, self.resource):
            return [new.with_risk(Risk.CHANGES_ACCESS, manual_changes.NEEDS_DELETED)]
        return [new.with_risk(Risk.SAFE)]

    def _needs_a_deleted_resource(self, live: RealmSnapshot, resource: RealmResource) -> bool:
        return any(
            not live.locate(end)
            and (self.contents.inventory.id_of(end.key) or self._needs_a_deleted_resource(live, end))
            for end in (resource.holder, resource.target)
            if end
        )

    def _difference(self, change: Change) -> Difference:
        what, path, seal = self.resource.what, change.path, self.contents.file.sealed
        expected, found, sentence = seal(path, change.expected), seal(path, change.found), ""
        if expected is not change.expected:
            expected, found, sentence = (
                "[secret]",
                "[secret]",
                f"{what}: the secret {path} differs from the one in {self.contents.source}.",
            )
        elif change.kind is Kind.TO_REMOVE:
            sentence = f"{what}: {self.contents.source} no longer sets {path}, which becomes {shown(expected)}."
        elif path in _NAMES and path in self.resource.values and change.expected == self.resource.name:
            sentence = f"{what} is called {shown(found)} in the realm."
        difference = Difference(what, path, expected, found, change.kind, sentence, risk=Risk.SAFE)
        return (
            difference if self._is_safe(change) else difference.with_risk(Risk.CHANGES_ACCESS, manual_changes.CHANGED)
        )

    def _is_safe(self, change: Change) -> bool:
        if not values.is_changed_by_hand(self.resource, self._applied, change, self.contents.file.sealed):
            return True
        is_label = change.path == "name" and self.resource.type in (ResourceType.CLIENT, ResourceType.ACTION)
        return manual_changes.is_safe_to_revert(
            "displayName" if is_label else change.path, change.expected, change.found
        )
