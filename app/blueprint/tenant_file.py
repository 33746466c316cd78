"""Builds one tenant's realm file from the blueprint. No I/O."""

from collections.abc import Callable, Mapping, Sequence
from urllib.parse import quote

from app.blueprint.model import OF_A_TENANT, Blueprint, Client
from app.blueprint.parts import Part
from app.blueprint.section import PLACEHOLDER
from app.keycloak.clients import code_flow
from app.keycloak.realm_file.edits import Edit
from app.keycloak.realm_file.for_tenant import TenantFile, Variable
from app.keycloak.realm_file.layered import LayeredFile
from app.saga.run import Json

OWNERS_PROVIDER, OWNERS_FLOW, MOBILE_FLOW = "business-owners", "linked-owners-only", "mobile-browser"

_NOT_TYPED = (*OF_A_TENANT, "subdomain")


def variables_for(blueprint: Blueprint, value_of: Callable[[str], str]) -> dict[str, Variable]:
    """Returns the variables that the blueprint defines by a text. Those from the environment are left out."""
    return {
        name: Variable(
            PLACEHOLDER.sub(lambda found: value_of(found[1]), given),
            PLACEHOLDER.sub(lambda found: _in_an_address(found[1], value_of(found[1])), given),
        )
        for name, given in blueprint.realm.variables.items()
        if isinstance(given, str)
    }


def with_layers(
    blueprint: Blueprint,
    file: TenantFile,
    subdomain: str,
    has: Callable[[str], bool],
    fragments: Sequence[Json] = (),
    edits: Sequence[Edit] = (),
    mirrors: Mapping[str, Sequence[str]] | None = None,
) -> LayeredFile:
    """Returns the tenant's file with these layers. `has` says which of the optional parts the tenant has."""
    return LayeredFile(
        *(file.file, file.realm_name, file.tenant_id, file.variables, file.keyed_hash, file.set_elsewhere),
        elsewhere=_given_without_the_file(blueprint, subdomain, has),
        fragments=fragments,
        edits=edits,
        mirrors=mirrors or {},
    )


def web_client(blueprint: Blueprint, subdomain: str) -> Json:
    addresses = _addresses(blueprint, blueprint.clients.web, subdomain)
    return {"clientId": f"{subdomain}-angular-client", "webOrigins": ["+"]} | code_flow(addresses, public=True)


def mobile_client(blueprint: Blueprint, subdomain: str) -> Json:
    addresses = _addresses(blueprint, blueprint.clients.mobile, subdomain)
    return {"clientId": f"{subdomain}-mobile-client"} | code_flow(addresses, public=True)


def _given_without_the_file(blueprint: Blueprint, subdomain: str, has: Callable[[str], bool]) -> Json:
    """Returns, as an export, what the blueprint's own keys put into a realm.

    Layers can change only the settings and the clients, so the rest is here by its name alone.
    """
    realm = blueprint.realm
    clients = [
        make(blueprint, subdomain) for part, make in ((Part.WEB, web_client), (Part.MOBILE, mobile_client)) if has(part)
    ]
    export: Json = realm.settings | {
        "roles": {"realm": [{"name": name} for name in realm.roles]},
        "groups": [{"name": name, "realmRoles": list(roles)} for name, roles in realm.groups.items()],
        "clients": [client | {"defaultClientScopes": [realm.scope]} for client in clients],
        "clientScopes": [{"name": realm.scope, "protocolMappers": _mappers("tenant_id", "groups")}] if clients else [],
        "authenticationFlows": [],
    }
    if has(Part.MOBILE):
        export["clients"][-1]["protocolMappers"] = _mappers("device_id")
        export["authenticationFlows"].append({"alias": MOBILE_FLOW, "topLevel": True})
    if has(Part.SHARED_OWNERS):
        export["identityProviders"] = [{"alias": OWNERS_PROVIDER, "providerId": "keycloak-oidc"}]
        export["authenticationFlows"].append({"alias": OWNERS_FLOW, "topLevel": True})
    return export


def _mappers(*names: str) -> list[Json]:
    return [{"name": name, "protocolMapper": "given by Tenantry"} for name in names]


def _addresses(blueprint: Blueprint, client: Client | None, subdomain: str) -> list[str]:
    return [blueprint.address(template, subdomain=subdomain) for template in (client.redirect_uris if client else ())]


def _in_an_address(name: str, value: str) -> str:
    return value if name in _NOT_TYPED else quote(value, safe="")
