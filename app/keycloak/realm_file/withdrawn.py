"""Removes the resources that the realm file once gave and no longer does."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import timedelta
from itertools import accumulate

from app.keycloak.admin import KEYCLOAK
from app.keycloak.realm_file import values
from app.keycloak.realm_file.applied import TIME_PER_RESOURCE, about
from app.keycloak.realm_file.contents import RealmFileContext
from app.keycloak.realm_file.live import RealmSnapshot
from app.keycloak.realm_file.model import STANDARD_SCOPES, RealmResource, ResourceType
from app.keycloak.realm_file.writers import writer_of
from app.keycloak.role_holders import RoleHolders
from app.saga import calls
from app.saga.errors import Transient
from app.saga.inventory import Entry
from app.saga.resource import Difference, Kind, Resource, Risk
from app.saga.run import NOTE, Json
from app.wording import some_of

_STANDARD = {name: use for scopes in STANDARD_SCOPES.values() for name, use in scopes.items()}


def withdrawn(contents: RealmFileContext, may_lose: bool) -> list[Resource]:
    """Returns the removals, links first.

    What is inside a resource that goes is not listed, and stays as long as that does.
    """
    wanted = {*contents.keys, *contents.given_elsewhere}
    gone = {key: entry for key, entry in contents.entries.items() if key not in wanted}
    removed = {key for key, entry in gone.items() if not entry.applied.get("built_in")}
    order = list(ResourceType)
    listed = [entry for key, entry in sorted(gone.items()) if removed.isdisjoint(_keys_above(key))]
    listed.sort(key=lambda entry: -order.index(entry.applied["sort"]))
    return [Withdrawn(contents, entry, may_lose) for entry in listed]


def _keys_above(key: str) -> Iterator[str]:
    return accumulate(key.split("/")[:-1], "{}/{}".format)


@dataclass(frozen=True)
class Withdrawn(Resource):
    """A resource that has left the realm file, and that `ensure` removes.

    A built-in one stays, and gets back its former values.
    """

    needs = (KEYCLOAK,)

    contents: RealmFileContext
    entry: Entry
    may_lose: bool  # a person has asked for it

    @property
    def stable_key(self) -> str:
        return self.entry.key

    @property
    def extra_time(self) -> timedelta:
        return TIME_PER_RESOURCE

    def describe(self) -> str:
        return f"Removal of: {self.entry.what}"

    async def compare(self) -> list[Difference]:
        await self.contents.before_removal()
        live, what = await self.contents.snapshot(), self.entry.what
        if live is None:
            return []
        found, gone = self._find(live), f"{what} is no longer in {self.contents.source}"
        if found and not self._stays(found):
            sentence, loss = f"{gone}.", await self._loss(live, found)
            risk = Risk.LOSES_DATA if loss else Risk.SAFE
            return [Difference(what, "", "absent", "present", Kind.TO_REMOVE, sentence, loss, risk)]
        if found and (changes := self._to_put_back(found)):
            sentence = f"{gone}, and gets back its former {some_of(list(changes))}."
            return [Difference(what, "", "as it was", "changed", Kind.TO_REMOVE, sentence, risk=Risk.SAFE)]
        if found and self._cannot_be_put_back(found):
            sentence = f"Not rolled out: {gone}, and keeps what the file gave it."
            caution = "It is one of Keycloak’s own. If it differs from a new tenant’s, change it by hand. Then repair."
            return [Difference(what, "", "as it was", "as it is", Kind.NOT_ROLLED_OUT, sentence, caution, Risk.MANUAL)]
        self.contents.inventory.drop_alone(self.entry.key)
        return []

    async def ensure(self) -> Json:
        with about(self.describe()):
            return await self._ensure()

    async def ensure_after(self, review: Callable[[list[Difference]], None]) -> Json:
        if await self.contents.snapshot():
            await self._refreshed()
        return await super().ensure_after(review)

    async def _refreshed(self) -> RealmSnapshot:
        await self.contents.before_removal()
        live = await self.contents.existing_snapshot()
        return await self.contents.refresh(found) if (found := self._find(live)) else live

    async def _ensure(self) -> Json:
        live = await self._refreshed()
        found = self._find(live)
        if found and not self._stays(found):
            if not self.may_lose and (loss := await self._loss(live, found)):
                return {NOTE + self.entry.key: f"{self.entry.what} was left for a person to remove. {loss}"}
            await writer_of(found, live).delete(found)
            if self._find(await self.contents.read_back_removal(found)):
                raise Transient(f"{self.entry.what} is still there after it was deleted.", "Look in Keycloak’s log.")
            calls.note(self.describe(), calls.Effect.REMOVED)
            self.contents.inventory.drop(self.entry.key)
        elif found and (changes := self._to_put_back(found)):
            await writer_of(found, live).change(found, found, values.patched(found.values, changes))
            await self.contents.existing(again=True)
        self.contents.inventory.drop_alone(self.entry.key)
        return {}

    def _find(self, live: RealmSnapshot) -> RealmResource | None:
        """Finds the resource in the realm, unless the file now gives the same one under another key."""
        found = live.with_id(ResourceType(self.entry.applied["sort"]), self.entry.id)
        return None if found and self.contents.removal_index(live).is_wanted(found) else found

    def _stays(self, found: RealmResource) -> bool:
        """True if the resource is built in and must stay.

        A file that stops mentioning one does not mean to remove it.
        """
        holder = found.holder
        if found.type is ResourceType.ACTION:  # a whole export lists them all
            return "requiredActions" not in self.contents.file.to_import
        if found.type is ResourceType.USES_SCOPE and holder is None:
            return bool(found.target and found.target.name in _STANDARD)
        if holder and holder.key not in self.contents.keys:
            if found.target:
                return holder.is_built_in and found.target.is_built_in
            return bool(self.entry.applied.get("built_in"))
        return found.is_built_in

    def _cannot_be_put_back(self, found: RealmResource) -> bool:
        came_with_the_import = (
            found.type in (ResourceType.SCOPE, ResourceType.CLIENT, ResourceType.ACTION)
            and not self.entry.applied["before"]
        )
        return came_with_the_import or found.type is ResourceType.FLOW

    def _to_put_back(self, found: RealmResource) -> Json:
        if found.target:
            use = (
                _STANDARD.get(found.target.name) if found.type is ResourceType.USES_SCOPE and not found.holder else None
            )
            return {"as": use} if use and use != found.values["as"] else {}
        nothing = replace(found, values={})
        changes = values.changes(nothing, self.entry.applied, found, self.contents.file.sealed)
        known = self.entry.applied["before"]
        return {
            each.path: each.expected for each in changes if found.type is not ResourceType.FLOW and each.path in known
        }

    async def _loss(self, live: RealmSnapshot, found: RealmResource) -> str:
        holders = self.contents.removal_index(live).holders
        if found.type is ResourceType.HAS_ROLE and found.holder:
            held = await _inheritors(live, holders, found.holder) if self._is_withdrawn_too(found.target) else ""
            return f"{found.holder.what} has {held}, who would lose the role." if held else ""
        doomed = [each for each in live.with_dependents(found) if not each.target]
        losses = [f"{each.what} has {what}" for each in doomed if (what := await _user_data_in(live, holders, each))]
        losses += [f"the tenant has added: {what}" for what in self._tenants_own(live, found, doomed)]
        return f"Removing it would lose data: {some_of(losses, 3)}." if losses else ""

    def _is_withdrawn_too(self, role: RealmResource | None) -> bool:
        """True if the role has left the file too, so that the link waits with it.

        Otherwise the file simply takes the role from a group or a composite.
        """
        entry = role and role.key not in self.contents.keys and self.contents.inventory.entries.get(role.key)
        return bool(entry and "sort" in entry.applied)

    def _tenants_own(self, live: RealmSnapshot, found: RealmResource, doomed: list[RealmResource]) -> Iterator[str]:
        index, keys = self.contents.removal_index(live), {each.key for each in doomed}
        for each in live.resources if found.type is ResourceType.FLOW else live.with_dependents(found):
            is_inside = each.key in keys and not each.is_built_in and not _comes_with_an_account(each)
            leads_here = each.target and each.target.key in keys and not (each.holder and each.holder.key in keys)
            uses_it = found.type is ResourceType.FLOW and found.name in _flows_of(each)
            if (is_inside or leads_here or uses_it) and not index.is_ours(each):
                yield each.what


def _comes_with_an_account(resource: RealmResource) -> bool:
    return resource.type is ResourceType.MAPPER and resource.name in ("Client ID", "Client Host", "Client IP Address")


def _flows_of(resource: RealmResource) -> list[object]:
    return [value for path, value in values.leaves(resource.values).items() if "Flow" in path]


async def _user_data_in(live: RealmSnapshot, holders: RoleHolders, resource: RealmResource) -> str:
    api = live.api
    if resource.type is ResourceType.ATTRIBUTE:
        return "values that users may have entered"
    if resource.type is ResourceType.GROUP:
        return "members" if await api.find("groups", live.id_of(resource), "members", max=1) else ""
    if resource.type is ResourceType.PROVIDER:
        if await api.get("users", idpAlias=resource.name, max=1):
            return "linked accounts"
        provider = await api.get("identity-provider", "instances", resource.name)  # the export leaves this key out
        return "an organization that signs in with it" if provider.get("organizationId") else ""
    return await _inheritors(live, holders, resource) if resource.type is ResourceType.ROLE else ""


async def _inheritors(live: RealmSnapshot, holders: RoleHolders, resource: RealmResource) -> str:
    """Says who gets the roles of this group or role, if anyone does."""
    if resource.type is ResourceType.GROUP:
        return "members" if await holders.has_members(live.id_of(resource)) else ""
    return (
        "holders" if await holders.of_role((resource.holder.name if resource.holder else None, resource.name)) else ""
    )
