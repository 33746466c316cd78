"""How each type of resource is created, changed and deleted through the admin API."""

from dataclasses import dataclass, replace

from app.keycloak.admin import Api
from app.keycloak.base import KEY_MARK, first, merged
from app.keycloak.clients import service_account_of
from app.keycloak.realm_file import flow_steps
from app.keycloak.realm_file.live import RealmSnapshot
from app.keycloak.realm_file.model import RealmResource, ResourceType
from app.keycloak.updates import MASKED
from app.saga.run import Json

_COLLECTIONS = {
    ResourceType.CLIENT: ("clients",),
    ResourceType.SCOPE: ("client-scopes",),
    ResourceType.GROUP: ("groups",),
    ResourceType.ROLE: ("roles-by-id",),
    ResourceType.FLOW: ("authentication", "flows"),
    ResourceType.PROVIDER: ("identity-provider", "instances"),
    ResourceType.ACTION: ("authentication", "required-actions"),
    ResourceType.MAPPER: ("protocol-mappers", "models"),
    ResourceType.PROVIDER_MAPPER: ("mappers",),
}
# What an import leaves off, and the request that creates a client turns on unless it is told not to.
_SAML_SWITCHES = ("saml.authnstatement", "saml.client.signature", "saml.force.post.binding", "saml.server.signature")
_AS_IMPORTED: dict[str, Json] = {
    "openid-connect": {"publicClient": False, "directAccessGrantsEnabled": False},
    "saml": {"frontchannelLogout": False, "attributes": dict.fromkeys(_SAML_SWITCHES, "false")},
}


def _stated(values: Json) -> Json:
    """Returns the values without those that are None.

    Where a request replaces a whole map, a key is taken back by leaving it out.
    """
    return {key: _stated(each) if isinstance(each, dict) else each for key, each in values.items() if each is not None}


@dataclass(frozen=True)
class Writer:
    """Writes a resource that lives in a collection and accepts the id that it is given.

    Subclasses handle the others.
    """

    live: RealmSnapshot

    @property
    def api(self) -> Api:
        return self.live.api

    async def create(self, thing: RealmResource, new_id: str) -> str | None:
        """Creates a resource. Returns its id, unless it is read back by its name."""
        return await self.api.add(*self.collection(thing), body=self.body(thing, thing.values) | {"id": new_id})

    async def change(self, thing: RealmResource, found: RealmResource, values: Json) -> None:
        """Updates a resource. `values` are all those of `found`, with the changes applied."""
        await self.api.put(*self.place(found), body=self.body(found, values) | {"id": found.own_id})

    async def delete(self, found: RealmResource) -> None:
        await self.api.delete(*self.place(found))

    def body(self, thing: RealmResource, values: Json) -> Json:
        return _stated(values)

    def collection(self, thing: RealmResource) -> tuple[str, ...]:
        is_inside = thing.type in (ResourceType.MAPPER, ResourceType.PROVIDER_MAPPER)
        return (*(self.place(self.end(thing, thing.holder)) if is_inside else ()), *_COLLECTIONS[thing.type])

    def place(self, found: RealmResource) -> tuple[str, ...]:
        by_name = found.type in (ResourceType.PROVIDER, ResourceType.ACTION)
        return *self.collection(found), found.name if by_name else self.live.id_of(found)

    def end(self, of: RealmResource, end: RealmResource | None) -> RealmResource:
        """Returns the live holder or target of a resource, which may be from the realm or from the file."""
        is_live = self.live.named(of.key) is of
        return (self.live.named(end.key) if end and is_live else None) or self.live.existing(end)


class _Settings(Writer):
    async def change(self, thing: RealmResource, found: RealmResource, values: Json) -> None:
        changed = {key: value for key, value in values.items() if value != found.values.get(key)}
        # Keycloak resets a policy that it gets only a part of, and keeps some settings among the attributes.
        needs_all = any("Policy" in key or isinstance(value, dict) for key, value in changed.items())
        await self.api.put(body=_stated(values if needs_all else changed))


class _Scope(Writer):
    def body(self, thing: RealmResource, values: Json) -> Json:
        return values  # an attribute is taken back by a null


class _Client(Writer):
    async def create(self, thing: RealmResource, new_id: str) -> str | None:
        scopes = {
            key: [
                found.name
                for name in thing.raw[key]
                if (found := self.live.locate(RealmResource(ResourceType.SCOPE, name)))
            ]
            for key in {"defaultClientScopes", "optionalClientScopes"} & set(thing.raw)
        }
        body = merged(_AS_IMPORTED.get(thing.values.get("protocol", ""), {}), self.body(thing, thing.values))
        return await self.api.add("clients", body=body | scopes | {"id": new_id})

    def body(self, thing: RealmResource, values: Json) -> Json:
        bound = values["authenticationFlowBindingOverrides"]
        flows = {
            use: alias and self.live.id_of(self.live.existing(RealmResource(ResourceType.FLOW, alias)))
            for use, alias in bound.items()
        }
        return _stated(values) | {
            "attributes": {key: value or "" for key, value in values.get("attributes", {}).items()},
            "authenticationFlowBindingOverrides": {use: flow or "" for use, flow in flows.items()},
            # Without this, a change would delete its authorization settings.
            "authorizationServicesEnabled": thing.raw.get("authorizationServicesEnabled", False),
        }


class _Role(Writer):
    async def create(self, thing: RealmResource, new_id: str) -> None:
        holder = self.place(self.live.existing(thing.holder)) if thing.holder else ()
        await self.api.add(*holder, "roles", body=merged(thing.values, {"attributes": {KEY_MARK: [new_id]}}))


class _Group(Writer):
    async def create(self, thing: RealmResource, new_id: str) -> str | None:
        marked = merged(thing.values, {"attributes": {KEY_MARK: [new_id]}})
        return await self.api.add(*self._below(thing), body=self.body(thing, marked))

    async def change(self, thing: RealmResource, found: RealmResource, values: Json) -> None:
        parent = self.live.existing(thing.holder) if thing.holder else None
        if self.live.id_of(parent) != self.live.id_of(found.holder):
            await self.api.add(*self._below(thing), body={"id": found.own_id, "name": found.name})
        await super().change(thing, found, values)

    def body(self, thing: RealmResource, values: Json) -> Json:
        return _stated(values | {"parent": None})

    def _below(self, resource: RealmResource) -> tuple[str, ...]:
        return (*self.place(self.live.existing(resource.holder)), "children") if resource.holder else ("groups",)


class _Provider(Writer):
    async def create(self, thing: RealmResource, new_id: str) -> None:
        await self.api.add(*self.collection(thing), body=thing.values | {"internalId": new_id})

    async def change(self, thing: RealmResource, found: RealmResource, values: Json) -> None:
        await self.api.put(*self.place(found), body=found.raw | _stated(values))


class _ProviderMapper(Writer):
    def body(self, thing: RealmResource, values: Json) -> Json:
        return _stated(values) | {"identityProviderAlias": self.end(thing, thing.holder).name}


class _Action(Writer):
    async def create(self, thing: RealmResource, new_id: str) -> None:
        action = {"providerId": thing.values["providerId"], "name": thing.values.get("name", thing.name)}
        await self.api.add("authentication", "register-required-action", body=action)

    async def change(self, thing: RealmResource, found: RealmResource, values: Json) -> None:
        await self.api.put(*self.place(found), body=_stated(values))


class _Flow(Writer):
    async def change(self, thing: RealmResource, found: RealmResource, values: Json) -> None:
        is_built_in = bool(found.raw.get("builtIn"))
        if not is_built_in and self.body(found, values) != self.body(found, found.values):
            await super().change(thing, found, values)
        alias = found.name if is_built_in else values["alias"]
        unchanged = [
            (label.rpartition(": ")[2], secret)
            for label, secret in thing.values["config"].items()
            if values["config"].get(label) == MASKED
        ]
        steps = flow_steps.Steps(self.live, is_built_in, unchanged_secrets=unchanged)
        await steps.put_in(str(found.own_id), alias, thing.raw["steps"])

    def body(self, thing: RealmResource, values: Json) -> Json:
        named = {"alias": values["alias"], "description": values.get("description") or ""}
        return named | {"providerId": thing.raw["providerId"], "topLevel": True, "builtIn": False}


class _Profile(Writer):
    """Writes the user profile, in which one document holds the settings, the attributes and their groups."""

    async def create(self, thing: RealmResource, new_id: str) -> None:
        await self._put(thing, _stated(thing.values))

    async def change(self, thing: RealmResource, found: RealmResource, values: Json) -> None:
        await self._put(found, _stated(values))

    async def delete(self, found: RealmResource) -> None:
        await self._put(found, None)

    async def _put(self, resource: RealmResource, values: Json | None) -> None:
        profile = dict(self.live.export["userProfile"])
        if resource.type is ResourceType.PROFILE:
            profile["unmanagedAttributePolicy"] = (values or {}).get("unmanagedAttributePolicy") or None
        else:
            part = "attributes" if resource.type is ResourceType.ATTRIBUTE else "groups"
            listed = profile.get(part, [])
            new = [] if first(listed, name=resource.name) else [values]
            profile[part] = [
                *filter(None, (values if each["name"] == resource.name else each for each in listed)),
                *new,
            ]
        await self.api.put("users", "profile", body=profile)


class LinkWriter(Writer):
    """Writes a link between two resources."""

    async def create(self, thing: RealmResource, new_id: str) -> None:
        api_path, roles = await self.request(thing, thing.values)
        await (self.api.add(*api_path, body=roles) if roles else self.api.put(*api_path))

    async def change(self, thing: RealmResource, found: RealmResource, values: Json) -> None:
        await self.delete(found)  # a scope cannot be both default and optional
        await self.create(replace(thing, values=values), "")

    async def delete(self, found: RealmResource) -> None:
        api_path, roles = await self.request(found, found.values)
        await self.api.delete(*api_path, body=roles)

    async def request(self, link: RealmResource, values: Json) -> tuple[tuple[str, ...], list[Json] | None]:
        """Returns the path at which a link is written, and the body if its target is a role."""
        target = self.end(link, link.target)
        holder = self.place(self.end(link, link.holder)) if link.holder else ()
        if link.type in (ResourceType.ACCOUNT_ROLE, ResourceType.ACCOUNT_GROUP):
            holder = ("users", await service_account_of(self.api, holder[1]))
        if target.type is ResourceType.SCOPE:
            return (*holder, f"{'' if holder else 'default-'}{values['as']}-client-scopes", str(target.own_id)), None
        if target.type is ResourceType.GROUP:
            return (*holder, "groups" if holder else "default-groups", str(target.own_id)), None
        roles = [{"id": target.own_id, "name": target.name}]
        if link.holder and link.holder.type is ResourceType.ROLE:
            return (*holder, "composites"), roles
        level = ("clients", self.live.id_of(target.holder)) if target.holder else ("realm",)
        return (
            *holder,
            "scope-mappings" if link.type is ResourceType.ROLE_IN_SCOPE else "role-mappings",
            *level,
        ), roles


_WRITERS: dict[ResourceType, type[Writer]] = {
    ResourceType.SETTINGS: _Settings,
    ResourceType.SCOPE: _Scope,
    ResourceType.CLIENT: _Client,
    ResourceType.ROLE: _Role,
    ResourceType.GROUP: _Group,
    ResourceType.PROVIDER: _Provider,
    ResourceType.PROVIDER_MAPPER: _ProviderMapper,
    ResourceType.ACTION: _Action,
    ResourceType.FLOW: _Flow,
    **dict.fromkeys((ResourceType.PROFILE, ResourceType.ATTRIBUTE, ResourceType.ATTRIBUTE_GROUP), _Profile),
}


def writer_of(thing: RealmResource, live: RealmSnapshot) -> Writer:
    return (LinkWriter if thing.target else _WRITERS.get(thing.type, Writer))(live)
