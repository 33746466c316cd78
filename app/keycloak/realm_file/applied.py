"""Compares and applies one resource of the realm file."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from app.keycloak import cautions
from app.keycloak.admin import KEYCLOAK
from app.keycloak.base import KEY_MARK, attribute
from app.keycloak.realm_file import values
from app.keycloak.realm_file.cleaning import MASKED
from app.keycloak.realm_file.contents import Contents
from app.keycloak.realm_file.live import Live
from app.keycloak.realm_file.things import NOT_EVERYWHERE, RETIRED, Sort, Thing
from app.keycloak.realm_file.values import Change
from app.keycloak.realm_file.writers import writer_of
from app.saga import calls
from app.saga.errors import Clash, Permanent, StepError, Transient
from app.saga.resource import Difference, Kind, Resource, Risk
from app.saga.run import NOTE, Json
from app.wording import shown, some_of

_NAMES = ("name", "clientId", "alias")
_BY_HAND = (
    "In a realm that exists, Keycloak keeps some changes from Tenantry’s account, such as giving realm-admin. "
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

    contents: Contents
    thing: Thing

    @property
    def stable_key(self) -> str:
        return self.thing.key

    def describe(self) -> str:
        return self.thing.what

    async def compare(self) -> list[Difference]:
        live = await self.contents.look()
        if live is None or self._is_beyond_keycloak(live):  # the realm's creation brings it all back
            return []
        if (found := self.find(live)) is None:
            return self._missing(live)
        if not (changes := self._changes(found)):
            self._remember(found, self._before(found))
        elif self.contents.inventory.adoptable is None:  # an adoption: it is ours from now on, and keeps its secrets
            actual, seal = values.leaves(found.values), self.contents.file.sealed
            given = {p: seal(p, v) for p, v in values.leaves(self.thing.values).items() if actual.get(p) == MASKED}
            self.contents.inventory.note(self.thing.key, self.thing.what, live.id_of(found), {"given": given})
            changes = self._changes(found)
        return [self._difference(each) for each in changes]

    async def ensure(self) -> Json:
        await self.contents.require_support()
        with about(self.thing.what):
            return await self._ensure()

    async def _ensure(self) -> Json:
        live = await self.contents.existing()
        if self._is_beyond_keycloak(live):
            return {}
        known, found = self._applied.get("became", {}), self.find(live)
        is_new, before = found is None, self._before(found)
        if found is None:
            await writer_of(self.thing, live).create(self.thing, self.contents.file.id_for(self.thing))
            live, found = await self._read_back()
            self.contents.inventory.note(self.thing.key, self.thing.what, live.id_of(found), {})
        if changes := self._changes(found):
            changed = values.patched(found.values, {each.path: each.expected for each in changes})
            await writer_of(self.thing, live).change(self.thing, found, changed)
            live, found = await self._read_back()
            if not is_new and not found.raw.get("builtIn"):
                self._require_kept(changes, found)
        if is_new or changes:
            calls.note(self.describe(), calls.Effect.CREATED if is_new else calls.Effect.CORRECTED)
        lost = self._remember(found, before)
        if news := [path for path in lost if path not in known or lost[path] != known[path]]:
            return {
                NOTE + self.thing.key: f"{self.thing.what}: Keycloak did not keep {some_of(news)} as the file has it."
            }
        return {}

    def find(self, live: Live) -> Thing | None:
        found, named = live.locate(self.thing), live.in_its_place(self.thing)
        if named is not None and (named is not found or not self._is_ours(live, named)):
            raise Clash(
                f"{self.thing.what} is wanted, but the tenant has something else of that name.",
                "Rename one of the two, in the realm file or in Keycloak.",
            )
        return found

    @property
    def _applied(self) -> Json:
        entry = self.contents.inventory.entries.get(self.thing.key)
        return entry.applied if entry else {}

    def _is_ours(self, live: Live, found: Thing) -> bool:
        thing, inventory = self.thing, self.contents.inventory
        if thing.sort in (Sort.ATTRIBUTE, Sort.ATTRIBUTE_GROUP) and not (self._applied or self._changes(found)):
            return True  # it has neither an id nor room for a mark
        # A link is the same whoever made it, and in a holder of ours a mapper's name is ours.
        if thing.target or found.is_built_in or thing.sort in (Sort.MAPPER, Sort.PROVIDER_MAPPER):
            return True
        marks = (found.own_id, attribute(found.raw, KEY_MARK))
        is_marked = any(self.contents.file.is_id_for(thing, mark) for mark in marks)
        is_known = live.id_of(found) == inventory.id_of(thing.key)
        return is_marked or is_known or inventory.may_adopt(thing.what, live.id_of(found))

    def _is_beyond_keycloak(self, live: Live) -> bool:
        """True if Keycloak's import dropped the resource, or it is a built-in one that this server does not have."""
        entry, target = self.contents.inventory.entries.get(self.thing.key), self.thing.target
        if entry and entry.id is None and "sort" in entry.applied:
            return bool(
                entry.applied["given"] == values.on_record(self.thing, None, self.contents.file.sealed, {})["given"]
            )
        if target and target.is_built_in and target.name in NOT_EVERYWHERE:
            return not live.locate(target)
        return self.thing.name in RETIRED and self.thing.is_built_in and not live.locate(self.thing)

    def _changes(self, found: Thing) -> list[Change]:
        changes = values.changes(self.thing, self._applied, found, self.contents.file.sealed)
        is_settings = self.thing.sort is Sort.SETTINGS
        return [each for each in changes if not (is_settings and each.path in self.contents.file.set_elsewhere)]

    def _before(self, found: Thing | None) -> Json:
        """Returns the former values of a built-in resource, where the file sets them for the first time."""
        if found is None:
            return dict.fromkeys(("enabled", "defaultAction"), False) if self.thing.sort is Sort.ACTION else {}
        actual, seal = values.leaves(found.values), self.contents.file.sealed
        new = values.leaves(self.thing.values).keys() - self._applied.get("given", {}).keys()
        has_a_past = found.is_built_in or bool(found.holder and found.holder.is_built_in)
        former = {path: actual.get(path) for path in new if has_a_past}
        return {path: value for path, value in former.items() if seal(path, value) is value}

    def _remember(self, found: Thing, before: Json) -> Json:
        holder = self.thing.holder
        came_with_the_realm = (holder is None or holder.is_built_in) and self.thing.sort is Sort.MAPPER
        is_keycloaks = self._applied.get("built_in") or (
            came_with_the_realm and not self._applied and not self.contents.file.is_id_for(self.thing, found.own_id)
        )
        earlier = self._applied.get("before", {})
        return self.contents.remember(self.thing, found, before | earlier, is_keycloaks=bool(is_keycloaks))

    async def _read_back(self) -> tuple[Live, Thing]:
        live = await self.contents.existing(again=True)
        if (found := live.locate(self.thing)) is None:
            raise Transient(f"{self.thing.what} is not there after it was created.", "Look in Keycloak’s log.")
        return live, found

    def _require_kept(self, changes: list[Change], found: Thing) -> None:
        actual = values.leaves(found.values)
        for each in changes:
            now = actual.get(each.path)
            # Keycloak may put a value of its own in the place of an attribute that is taken away.
            is_its_own = each.kind is Kind.TO_REMOVE and ("/" in each.path or now != each.found)
            if not (is_its_own or now == MASKED or values.same(each.expected, now)):
                raise Permanent(
                    f"{self.thing.what}: Keycloak did not keep the value of {each.path}.",
                    "Check that it supports this setting and value, and lets it be changed. Then retry.",
                    self._difference(Change(each.path, each.expected, now, each.kind)).sentence,
                )

    def _missing(self, live: Live) -> list[Difference]:
        what, holder = self.thing.what, self.thing.holder
        if self.thing.sort is Sort.USES_SCOPE and holder and not live.locate(holder):
            return []  # a client is created with its scopes
        if self._applied:
            return [Difference(what, "", "present", "missing", caution=cautions.DELETED, risk=Risk.CHANGES_ACCESS)]
        new = Difference(what, "", "present", "missing", Kind.BEHIND, f"{what} is new in the realm file.")
        if self._needs_a_deleted_thing(live, self.thing):
            return [new.with_risk(Risk.CHANGES_ACCESS, cautions.NEEDS_DELETED)]
        return [new.with_risk(Risk.SAFE)]

    def _needs_a_deleted_thing(self, live: Live, thing: Thing) -> bool:
        return any(
            not live.locate(end) and (self.contents.inventory.id_of(end.key) or self._needs_a_deleted_thing(live, end))
            for end in (thing.holder, thing.target)
            if end
        )

    def _difference(self, change: Change) -> Difference:
        what, path, seal = self.thing.what, change.path, self.contents.file.sealed
        expected, found, sentence = seal(path, change.expected), seal(path, change.found), ""
        if expected is not change.expected:
            expected, found, sentence = "[secret]", "[secret]", f"{what}: {path} is another secret than the file’s."
        elif change.kind is Kind.TO_REMOVE:
            sentence = f"{what}: the realm file no longer sets {path}, which becomes {shown(expected)}."
        elif path in _NAMES and path in self.thing.values and change.expected == self.thing.name:
            sentence = f"{what} is called {shown(found)} in the realm."
        difference = Difference(what, path, expected, found, change.kind, sentence, risk=Risk.SAFE)
        return difference if self._is_safe(change) else difference.with_risk(Risk.CHANGES_ACCESS, cautions.CHANGED)

    def _is_safe(self, change: Change) -> bool:
        if not values.is_changed_by_hand(self.thing, self._applied, change, self.contents.file.sealed):
            return True
        is_label = change.path == "name" and self.thing.sort in (Sort.CLIENT, Sort.ACTION)
        return cautions.is_safe_to_revert("displayName" if is_label else change.path, change.expected, change.found)
