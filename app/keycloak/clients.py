"""Clients, client scopes and the mappers that put claims into tokens."""

from dataclasses import dataclass, field

from app.keycloak.base import InRealm, Marked, first, merged
from app.saga.run import Json

_MASKED = "**********"
_IN_TOKENS = {"id.token.claim": "true", "access.token.claim": "true", "userinfo.token.claim": "true"}


@dataclass(frozen=True)
class Client(Marked):
    client_id: str
    values: Json = field(default_factory=dict)
    secret: str | None = field(default=None, repr=False, kw_only=True)

    def describe(self) -> str:
        return f"Client {self.client_id} in realm {self.realm.name}"

    def wanted(self) -> Json:
        return self.values | ({"has_our_secret": True} if self.secret else {})

    async def look(self) -> Json | None:
        found = first(await self.realm.find("clients", clientId=self.client_id), clientId=self.client_id)
        return found and found | {"has_our_secret": found.get("secret") in (self.secret, _MASKED)}

    async def create(self) -> None:
        body = {"clientId": self.client_id, "protocol": "openid-connect"} | merged(self.values, self.mark())
        await self.realm.post("clients", body=body | self._secret())

    async def correct(self, found: Json) -> None:
        # Some flags are reset unless they are sent, and mappers that are sent replace the others.
        kept = {
            key: value for key, value in found.items() if key not in ("protocolMappers", "secret", "has_our_secret")
        }
        await self.realm.put("clients", found["id"], body=merged(kept, self.values) | self._secret())

    async def delete(self, found: Json) -> None:
        await self.realm.delete("clients", found["id"])

    def _secret(self) -> Json:
        return {"secret": self.secret} if self.secret else {}


def code_flow(redirect_uris: list[str], *, public: bool, after_logout: str = "+") -> Json:
    """A client that allows the code flow with PKCE, and nothing else."""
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
class ClientScope(InRealm):
    name: str

    def describe(self) -> str:
        return f"Client scope {self.name}"

    def wanted(self) -> Json:
        return {"name": self.name, "protocol": "openid-connect"}

    async def find(self) -> Json | None:
        return first(await self.realm.find("client-scopes"), name=self.name)

    async def create(self) -> None:
        await self.realm.post("client-scopes", body=self.wanted())


@dataclass(frozen=True)
class DefaultScope(InRealm):
    """Added one by one: a list given with the client would replace the built-in scopes."""

    client: Client
    scope: ClientScope

    def describe(self) -> str:
        return f"Scope {self.scope.name} on {self.client.client_id}"

    async def find(self) -> Json | None:
        client = await self.client.find()
        return {} if client and self.scope.name in client["defaultClientScopes"] else None

    async def create(self) -> None:
        client, scope = await self.client.existing(), await self.scope.existing()
        await self.realm.put("clients", client["id"], "default-client-scopes", scope["id"])


@dataclass(frozen=True)
class Claim:
    name: str
    mapper: str
    config: dict[str, str]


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
    """It goes with its holder."""

    holder: Client | ClientScope
    claim: Claim

    def describe(self) -> str:
        holder = self.holder.client_id if isinstance(self.holder, Client) else f"scope {self.holder.name}"
        return f"Claim {self.claim.name} in tokens of {holder}"

    def wanted(self) -> Json:
        config = _IN_TOKENS | {"claim.name": self.claim.name} | self.claim.config
        return {
            "name": self.claim.name,
            "protocol": "openid-connect",
            "protocolMapper": self.claim.mapper,
            "config": config,
        }

    async def find(self) -> Json | None:
        holder = await self.holder.find() or {}
        return first(holder.get("protocolMappers"), name=self.claim.name)

    async def create(self) -> None:
        await self.realm.post(*await self._models(), body=self.wanted())

    async def correct(self, found: Json) -> None:
        await self.realm.put(*await self._models(), found["id"], body=merged(found, self.wanted()))

    async def _models(self) -> tuple[str, ...]:
        kind = "clients" if isinstance(self.holder, Client) else "client-scopes"
        return kind, (await self.holder.existing())["id"], "protocol-mappers", "models"
