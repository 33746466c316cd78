"""Clients, client scopes and the mappers that put claims into tokens."""

from dataclasses import dataclass, field
from typing import ClassVar

from app.keycloak.admin import Api
from app.keycloak.base import BUILT_IN, KEY_MARK, MARK, InRealm, OwnedResource, defaults_for, first, merged
from app.keycloak.updates import MASKED
from app.saga.errors import Permanent
from app.saga.run import Json

# Keycloak gives these to a new client, but not to one that comes with its realm.
_UNLESS_IMPORTED = {"backchannel.logout.session.required": "true", "backchannel.logout.revoke.offline.tokens": "false"}
_DEFAULTS = {"fullScopeAllowed": True, "clientAuthenticatorType": "client-secret", "protocol": "openid-connect"}
_IN_TOKENS = {"id.token.claim": "true", "access.token.claim": "true", "userinfo.token.claim": "true"}


@dataclass(frozen=True)
class Client(OwnedResource):
    """An OpenID Connect client."""

    NAMED_BY = "clientId"
    difference_phrases: ClassVar = {
        "has_our_secret": "has a different secret from Tenantry’s",
        f"attributes.{MARK}": "has lost Tenantry’s ownership attribute",
    }

    client_id: str
    values: Json = field(default_factory=dict)
    secret: str | None = field(default=None, repr=False, kw_only=True)
    takes_back: bool = field(default=False, kw_only=True)  # a value that is no longer given returns to its default
    initial: Json = field(default_factory=dict, kw_only=True)  # values that are sent at creation, and never compared

    def describe(self) -> str:
        return f"Client {self.client_id} in realm {self.realm.name}"

    @property
    def inventory_name(self) -> str:
        return self.slot or f"client:{self.client_id}"

    def wanted(self) -> Json:
        return self._values() | ({"has_our_secret": True} if self.secret else {})

    async def look(self) -> Json | None:
        return self._as_found(first(await self.realm.find("clients", clientId=self.client_id), clientId=self.client_id))

    async def look_by_id(self, known_id: str) -> Json | None:
        return self._as_found(await self.realm.find("clients", known_id))

    async def create(self) -> None:
        await self.realm.post("clients", body=self._body())

    def join(self, new_realm: Json) -> None:
        self._join(new_realm.setdefault("clients", []), merged({"attributes": _UNLESS_IMPORTED}, self._body()))

    def joined(self, new_realm: Json) -> Json | None:
        return first(new_realm.get("clients"), clientId=self.client_id)

    async def correct(self, found: Json) -> None:
        await self.replace_secret(merged(found, merged(self._withdrawn(found), self._values())))

    async def replace_secret(self, client: Json) -> None:
        """Writes the client as it is given, with Tenantry's secret if it has one."""
        # Some flags are reset unless they are sent, and mappers that are sent replace the others.
        kept = {key: each for key, each in client.items() if key not in ("protocolMappers", "secret", "has_our_secret")}
        await self.realm.put("clients", client["id"], body=kept | self._secret())

    async def delete(self, found: Json) -> None:
        await self.realm.delete("clients", found["id"])

    def _body(self) -> Json:
        mark = {"attributes": {KEY_MARK: self._key_mark}} if self._key_mark else {}
        return {"protocol": "openid-connect"} | self.initial | merged(self._values(), mark) | self._secret()

    def _values(self) -> Json:
        return {"clientId": self.client_id} | merged(self.values, self.mark())

    def _withdrawn(self, found: Json) -> Json:
        if not (self.takes_back and (entry := self.inventory_entry)):
            return {}
        return defaults_for(entry.applied, self.wanted(), found, lambda key, was: _DEFAULTS.get(key, type(was)()))

    def _as_found(self, found: Json | None) -> Json | None:
        return found and found | {"has_our_secret": found.get("secret") in (self.secret, MASKED)}

    def _secret(self) -> Json:
        return {"secret": self.secret} if self.secret else {}


async def service_account_of(realm: Api, client: str) -> str:
    """Returns the id of a client's service account. The draft of Keycloak 27 no longer has the direct route."""
    if found := await realm.find("clients", client, "service-account-user"):
        return str(found["id"])
    name = f"service-account-{(await realm.get('clients', client))['clientId']}"
    if not (named := await realm.get("users", username=name, exact=True)):
        raise Permanent(f"Realm {realm.name} has no user {name}.", "Enable the client’s service account, then retry.")
    return str(named[0]["id"])


def code_flow(redirect_uris: list[str], *, public: bool, after_logout: str = "+") -> Json:
    """Returns the settings of a client that allows the code flow with PKCE, and nothing else."""
    return {
        "enabled": True,
        "publicClient": public,
        "standardFlowEnabled": True,
        "implicitFlowEnabled": False,
        "directAccessGrantsEnabled": False,
        "serviceAccountsEnabled": False,
        "redirectUris": redirect_uris,
        "attributes": {"pkce.code.challenge.method": "S256", "post.logout.redirect.uris": after_logout},
    }


@dataclass(frozen=True)
class ClientScope(OwnedResource):
    """An OpenID Connect client scope."""

    name: str

    def describe(self) -> str:
        return f"Client scope {self.name}"

    @property
    def inventory_name(self) -> str:
        return self.slot or f"scope:{self.name}"

    def wanted(self) -> Json:
        return {"name": self.name, "protocol": "openid-connect"}

    async def look(self) -> Json | None:
        return first(await self.realm.find("client-scopes"), name=self.name)

    async def look_by_id(self, known_id: str) -> Json | None:
        return first(await self.realm.find("client-scopes"), id=known_id)

    async def create(self) -> None:
        await self.realm.post("client-scopes", body=self._body())

    def join(self, new_realm: Json) -> None:
        if self.name not in BUILT_IN:
            new_realm.setdefault("attributes", {})["CreateDefaultClientScopes"] = (
                "true"  # or ours would be the only one
            )
            self._join(new_realm.setdefault("clientScopes", []), self._body())

    def joined(self, new_realm: Json) -> Json | None:
        return first(new_realm.get("clientScopes"), name=self.name)

    async def correct(self, found: Json) -> None:
        kept = {key: value for key, value in found.items() if key != "protocolMappers"}
        await self.realm.put("client-scopes", found["id"], body=kept | self.wanted())
        self.realm.forget()  # clients list their scopes by name

    async def delete(self, found: Json) -> None:
        await self.realm.delete("client-scopes", found["id"])

    def _body(self) -> Json:
        return self.wanted() | (self.mark() or {"attributes": {KEY_MARK: self._key_mark}})


@dataclass(frozen=True)
class DefaultScope(InRealm):
    """A default scope of a client.

    Scopes are added one by one: a list given with the client would replace the built-in ones.
    """

    client: Client
    scope: ClientScope

    def describe(self) -> str:
        return f"Scope {self.scope.name} on {self.client.client_id}"

    @property
    def inventory_name(self) -> str:
        return f"{self.client.inventory_name}/{self.scope.inventory_name}"

    async def find(self) -> Json | None:
        client, scope = await self.client.find(), await self.scope.find()
        return {} if client and scope and scope["name"] in client["defaultClientScopes"] else None

    async def create(self) -> None:
        client, scope = await self.client.existing(), await self.scope.existing()
        await self.realm.put("clients", client["id"], "default-client-scopes", scope["id"])


@dataclass(frozen=True)
class Claim:
    """A claim in a token, and the type and settings of the mapper that puts it there."""

    name: str
    mapper: str
    config: dict[str, str]

    def as_mapper(self) -> Json:
        config = _IN_TOKENS | {"claim.name": self.name} | self.config
        return {"name": self.name, "protocol": "openid-connect", "protocolMapper": self.mapper, "config": config}


def fixed_claim(name: str, value: str) -> Claim:
    return Claim(name, "oidc-hardcoded-claim-mapper", {"claim.value": value, "jsonType.label": "String"})


def groups_claim(name: str) -> Claim:
    return Claim(name, "oidc-group-membership-mapper", {"full.path": "true"})


def attribute_claim(name: str) -> Claim:
    return Claim(name, "oidc-usermodel-attribute-mapper", {"user.attribute": name, "jsonType.label": "String"})


def roles_claim(name: str) -> Claim:
    return Claim(name, "oidc-usermodel-realm-role-mapper", {"multivalued": "true", "jsonType.label": "String"})


@dataclass(frozen=True)
class Mapper(InRealm):
    """A protocol mapper of a client or scope.

    It goes with its holder, in which any mapper of its name counts as ours.
    """

    holder: Client | ClientScope
    claim: Claim

    def describe(self) -> str:
        holder = self.holder.client_id if isinstance(self.holder, Client) else f"scope {self.holder.name}"
        return f"Claim {self.claim.name} in tokens of {holder}"

    @property
    def inventory_name(self) -> str:
        return f"{self.holder.inventory_name}/mapper:{self.claim.name}"

    def wanted(self) -> Json:
        return self.claim.as_mapper()

    async def find(self) -> Json | None:
        holder = await self.holder.find() or {}
        return first(holder.get("protocolMappers"), name=self.claim.name)

    async def create(self) -> None:
        await self.realm.post(*await self._models(), body=self.wanted())

    def join(self, new_realm: Json) -> None:
        if holder := self.holder.joined(new_realm):
            self._join(holder.setdefault("protocolMappers", []), self.wanted())

    async def correct(self, found: Json) -> None:
        await self.realm.put(*await self._models(), found["id"], body=merged(found, self.wanted()))

    async def _models(self) -> tuple[str, ...]:
        kind = "clients" if isinstance(self.holder, Client) else "client-scopes"
        return kind, (await self.holder.existing())["id"], "protocol-mappers", "models"
