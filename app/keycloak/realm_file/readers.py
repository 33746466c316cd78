"""How each type of resource is read by itself, to bring a snapshot up to date without exporting the realm.

A reader must find exactly what the export would have, including whatever Keycloak adds when the resource is written.
"""

from collections.abc import Awaitable, Callable, Iterable
from dataclasses import replace

from app.keycloak.base import first
from app.keycloak.clients import service_account_of
from app.keycloak.realm_file.live import RealmSnapshot
from app.keycloak.realm_file.model import RealmResource, ResourceType, resources_of
from app.keycloak.realm_file.writers import LinkWriter, Writer
from app.keycloak.updates import MASKED
from app.saga.run import Json

# Takes a resource of the file or of the snapshot, and its id if that is known. If Keycloak has the resource, the reader
# puts it into the snapshot and returns True.
Reader = Callable[[RealmSnapshot, RealmResource, str | None], Awaitable[bool]]

PROFILE_TYPES = (ResourceType.PROFILE, ResourceType.ATTRIBUTE, ResourceType.ATTRIBUTE_GROUP)
_OF_AN_ACCOUNT = (ResourceType.ACCOUNT_ROLE, ResourceType.ACCOUNT_GROUP)
_ROTATED_SECRET = "client.secret.rotated"


def _parsed(part: Json, *types: ResourceType) -> list[RealmResource]:
    return [each for each in resources_of(part) if each.type in types]


def _replace(live: RealmSnapshot, former: Iterable[RealmResource], present: Iterable[RealmResource]) -> None:
    for each in former:
        live.drop(each)
    for each in present:
        live.put(each)


def _held_by(live: RealmSnapshot, holder: RealmResource, *types: ResourceType) -> list[RealmResource]:
    return [each for each in live.attached_to(holder) if each.type in types and each.key.startswith(f"{holder.key}/")]


def _put_with_mappers(live: RealmSnapshot, part: Json, holder_type: ResourceType) -> RealmResource:
    inner_types = (ResourceType.MAPPER, ResourceType.USES_SCOPE)
    holder, *inner = _parsed(part, holder_type, *inner_types)
    live.put(holder)
    _replace(live, _held_by(live, holder, *inner_types), inner)
    return holder


async def _scope(live: RealmSnapshot, resource: RealmResource, known_id: str | None) -> bool:
    if raw := known_id and await live.api.find("client-scopes", known_id):
        _put_with_mappers(live, {"clientScopes": [raw]}, ResourceType.SCOPE)
    return bool(raw)


async def _client(live: RealmSnapshot, resource: RealmResource, known_id: str | None) -> bool:
    if not (raw := known_id and await live.api.find("clients", known_id)):
        return False
    former = live.with_id(ResourceType.CLIENT, known_id)
    before = former.raw if former else {}
    flows = [{"id": each["id"], "alias": each["alias"]} for each in live.export.get("authenticationFlows", ())]
    part = {"clients": [_masked(raw, before)], "authenticationFlows": flows}
    client = _put_with_mappers(live, part, ResourceType.CLIENT)
    has_account, has_authorization = "serviceAccountsEnabled", "authorizationServicesEnabled"
    if raw.get(has_authorization) and not before.get(has_authorization):
        await _role(live, RealmResource(ResourceType.ROLE, "uma_protection", client), None)
    if any(bool(raw.get(key)) != bool(before.get(key)) for key in (has_account, has_authorization)):
        links = await _links_of_account(live, client) if raw.get(has_account) else []
        _replace(live, _held_by(live, client, *_OF_AN_ACCOUNT), links)
    return True


def _masked(client: Json, before: Json) -> Json:
    """Masks a client's secrets, as the export does."""
    hidden = {_ROTATED_SECRET, *(key for key, value in before.get("attributes", {}).items() if value == MASKED)}
    attributes = {key: MASKED if key in hidden else value for key, value in client.get("attributes", {}).items()}
    return client | {"attributes": attributes} | ({"secret": MASKED} if "secret" in client else {})


async def _links_of_account(live: RealmSnapshot, client: RealmResource) -> list[RealmResource]:
    account = live.api.at("users", await service_account_of(live.api, live.id_of(client)))
    mapped = await account.get("role-mappings")
    of_clients = [role for each in mapped.get("clientMappings", {}).values() for role in each["mappings"]]
    listed = {
        (ResourceType.ACCOUNT_ROLE, ResourceType.ROLE): [*mapped.get("realmMappings", ()), *of_clients],
        (ResourceType.ACCOUNT_GROUP, ResourceType.GROUP): await account.get("groups"),
    }
    return [
        RealmResource(link_type, holder=client, target=target)
        for (link_type, target_type), targets in listed.items()
        for each in targets
        if (target := live.with_id(target_type, each["id"]))
    ]


async def _mapper(live: RealmSnapshot, resource: RealmResource, known_id: str | None) -> bool:
    """Reads a mapper with its holder. At its own address, Keycloak adds defaults that the export does not have."""
    holder = Writer(live).end(resource, resource.holder)
    return await READERS[holder.type](live, holder, holder.own_id) and bool(live.with_id(resource.type, known_id))


async def _role(live: RealmSnapshot, resource: RealmResource, known_id: str | None) -> bool:
    client = Writer(live).end(resource, resource.holder) if resource.holder else None
    by_name = (*(Writer(live).place(client) if client else ()), "roles", resource.name)
    if not (raw := await live.api.find(*(("roles-by-id", known_id) if known_id else by_name))):
        return False
    default = raw if raw["id"] == live.export.get("defaultRole", {}).get("id") else {}
    roles = {"client": {client.name: [raw]}} if client else {"realm": [raw]}
    live.put(*_parsed({"roles": roles, "defaultRole": default}, ResourceType.ROLE))
    return True


async def _group(live: RealmSnapshot, resource: RealmResource, known_id: str | None) -> bool:
    if not (raw := known_id and await live.api.find("groups", known_id)):
        return False
    [group] = _parsed({"groups": [raw | {"subGroups": [], "realmRoles": [], "clientRoles": {}}]}, ResourceType.GROUP)
    if parent_id := raw.get("parentId"):
        if (parent := live.with_id(ResourceType.GROUP, parent_id)) is None:
            return False
        group = replace(group, holder=parent, values=group.values | {"parent": parent.name})
    live.put(group)
    return True


async def _provider(live: RealmSnapshot, resource: RealmResource, known_id: str | None) -> bool:
    if raw := await live.api.find("identity-provider", "instances", resource.name):
        exported = {key: value for key, value in raw.items() if key != "organizationId"}
        live.put(*_parsed({"identityProviders": [exported]}, ResourceType.PROVIDER))
    return bool(raw)


async def _provider_mapper(live: RealmSnapshot, resource: RealmResource, known_id: str | None) -> bool:
    if raw := known_id and await live.api.find(*Writer(live).collection(resource), known_id):
        live.put(*_parsed({"identityProviderMappers": [raw]}, ResourceType.PROVIDER_MAPPER))
    return bool(raw)


async def _profile(live: RealmSnapshot, resource: RealmResource, known_id: str | None) -> bool:
    former = _parsed({"userProfile": live.export["userProfile"]}, *PROFILE_TYPES)
    live.export["userProfile"] = await live.api.get("users", "profile")  # the next write starts from this document
    _replace(live, former, _parsed({"userProfile": live.export["userProfile"]}, *PROFILE_TYPES))
    return live.named(resource.key) is not None


async def _link(live: RealmSnapshot, resource: RealmResource, known_id: str | None) -> bool:
    """Looks for a link's target in the list to which such a link is added."""
    writer = LinkWriter(live)
    holder, target = resource.holder and writer.end(resource, resource.holder), writer.end(resource, resource.target)
    for values in ({"as": "default"}, {"as": "optional"}) if resource.type is ResourceType.USES_SCOPE else ({},):
        api_path, roles = await writer.request(resource, values)
        narrowed = {"search": target.name} if api_path[-1] == "composites" and "\\" not in target.name else {}
        if first(await live.api.find(*(api_path if roles else api_path[:-1]), **narrowed) or [], id=target.own_id):
            live.put(RealmResource(resource.type, holder=holder, target=target, values=values))
            return True
    return False


# Flows, required actions and the realm's settings have no reader. A realm has few of them, and they are written first.
READERS: dict[ResourceType, Reader] = {
    ResourceType.SCOPE: _scope,
    ResourceType.CLIENT: _client,
    ResourceType.ROLE: _role,
    ResourceType.GROUP: _group,
    ResourceType.MAPPER: _mapper,
    ResourceType.PROVIDER: _provider,
    ResourceType.PROVIDER_MAPPER: _provider_mapper,
    **dict.fromkeys(PROFILE_TYPES, _profile),
    **dict.fromkeys((ResourceType.USES_SCOPE, ResourceType.HAS_ROLE, ResourceType.ROLE_IN_SCOPE), _link),
    **dict.fromkeys((*_OF_AN_ACCOUNT, ResourceType.DEFAULT_GROUP), _link),
}
