"""A tenant's realm file with the layers that make this tenant differ. They are merged first, and applied once."""

import copy
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from app.keycloak.realm_file import cleaning, faults, merging, shape
from app.keycloak.realm_file.edits import Edit, Verb
from app.keycloak.realm_file.for_tenant import TenantFile
from app.keycloak.realm_file.model import RealmResource, ResourceType, resources_of
from app.keycloak.realm_file.values import canonical, leaves, patched
from app.saga.run import Json

_ORIGIN = re.compile(r"[^:/]+://[^/]*")


@dataclass(frozen=True, kw_only=True)
class LayeredFile(TenantFile):
    """A realm file, then fragments, then edits. A later layer wins."""

    # What the blueprint gives without the file, as an export. Other steps apply that, and take their values from
    # `whole`. Layers can refer to all of it, and change its clients and settings.
    elsewhere: Json = field(default_factory=dict)
    fragments: Sequence[Json] = field(default=(), repr=False)  # with their variables filled in
    edits: Sequence[Edit] = ()
    # For an address, the others at which the same application answers. Clients get their addresses under each.
    mirrors: Mapping[str, Sequence[str]] = field(default_factory=dict)

    @cached_property
    def base(self) -> TenantFile:
        """The file without its layers, from which the realm is created."""
        return TenantFile(
            self.file, self.realm_name, self.tenant_id, self.variables, self.keyed_hash, self.set_elsewhere
        )

    @cached_property
    def below_edits(self) -> Json:
        """All layers but the edits, merged."""
        export = copy.deepcopy(self._unlayered)
        for fragment in self.fragments:
            merging.merge(export, fragment)
        return export

    @cached_property
    def whole(self) -> Json:
        """All layers, merged."""
        export = copy.deepcopy(self.below_edits)
        edits = [Edit(each.path, each.verb, self.filled(each.value)) for each in self.edits]
        for edit in edits:
            edit.apply(export)
        if found := shape.faults_in(export):
            raise ValueError("\n".join(found))
        cleaning.complete(export, but_for={each["clientId"] for each in self._unlayered.get("clients", ())})
        for client in export.get("clients", ()):
            self._mirror(client)
        for edit in (each for each in edits if each.verb is Verb.REMOVE):  # it may name what has just been added
            edit.apply(export)
        return export

    @cached_property
    def realm(self) -> Json:
        return self.without_what_is_set_elsewhere(self.whole)

    @cached_property
    def resources(self) -> list[RealmResource]:
        found = {each.key: each for each in resources_of(self.realm)}
        return [each for key, each in found.items() if key not in self._given_elsewhere]

    @cached_property
    def late(self) -> set[str]:
        keys = set(self._given_elsewhere)
        for each in sorted(self.resources, key=lambda each: each.key.count("/") + bool(each.target) * 100):
            if any(end and end.key in keys for end in (each.holder, each.target, *faults.referred_to_by(each))):
                keys.add(each.key)
        return keys - self._given_elsewhere.keys()

    @property
    def to_import(self) -> Json:
        return self.base.to_import

    @property
    def creation_only(self) -> Json:
        return self.base.creation_only

    def client_values(self, client_id: str) -> Json:
        """Returns the values of a client that is given elsewhere, as the layers have changed them."""
        [client] = [each for each in self.whole["clients"] if each["clientId"] == client_id]
        found = next(each for each in resources_of({"clients": [client]}) if each.type is ResourceType.CLIENT)
        return {key: value for key, value in found.values.items() if key != "authenticationFlowBindingOverrides"}

    def settings(self, given: Json) -> Json:
        """Returns settings that are given elsewhere, as the layers have changed them."""
        merged = leaves(self.whole)
        return patched(given, {path: merged[path] for path in leaves(given) if path in merged})

    @cached_property
    def dangling(self) -> set[str]:
        """The keys of the resources that a layer needs, and that no layer gives."""
        found = resources_of(self.whole)
        needed = (end for each in found for end in (each.holder, each.target, *faults.referred_to_by(each)) if end)
        return {end.key for end in needed if not end.is_built_in} - {each.key for each in found}

    def faults(self) -> list[str]:
        """Returns a sentence for each mistake that shows only once the layers are merged."""
        try:
            return [*faults.in_structure(self.whole), *self._changes_elsewhere()]
        except ValueError as error:
            return str(error).splitlines()

    @cached_property
    def _unlayered(self) -> Json:
        export = copy.deepcopy(self.elsewhere)
        merging.merge(export, self.base.realm)
        return export

    @cached_property
    def _given_elsewhere(self) -> dict[str, RealmResource]:
        in_the_file = {each.key for each in self.base.resources}
        return {each.key: each for each in resources_of(self.elsewhere) if each.key not in in_the_file}

    def _changes_elsewhere(self) -> Iterator[str]:
        plain = copy.deepcopy(self._unlayered)
        cleaning.complete(plain, but_for={each["clientId"] for each in plain.get("clients", ())})
        before = {each.key: each for each in resources_of(plain)}
        for each in resources_of(self.whole):
            if each.key not in self._given_elsewhere:
                continue
            if each.type is ResourceType.CLIENT:
                if each.values["authenticationFlowBindingOverrides"]:
                    yield f"{each.what} does not come from the realm file, so no flow can be bound to it here."
            elif canonical(each.values) != canonical(before[each.key].values):
                yield f"{each.what} does not come from the realm file, so it can be used here, but not changed."

    def _mirror(self, client: Json) -> None:
        attributes, root = client.get("attributes", {}), client.get("rootUrl", "")
        for holder, key in ((client, "redirectUris"), (attributes, merging.LOGOUT_URIS), (client, "webOrigins")):
            listed: list[Any] = merging.members(key, holder.get(key), "") or []
            whole = [root.rstrip("/") + each if each.startswith("/") else each for each in listed]
            if more := [twin for each in whole for twin in self._mirrored(each, is_origin=key == "webOrigins")]:
                holder[key] = merging.as_stored(key, list(dict.fromkeys([*listed, *more])))

    def _mirrored(self, address: str, is_origin: bool) -> Iterator[str]:
        for original, others in self.mirrors.items():
            if is_origin and address == _origin(original):
                yield from map(_origin, others)
            elif re.match(rf"{re.escape(original)}([/?*]|$)", address):
                yield from (other + address.removeprefix(original) for other in others)


def _origin(address: str) -> str:
    return found[0] if (found := _ORIGIN.match(address)) else address
