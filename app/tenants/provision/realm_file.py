"""The blueprint's realm file, with one tenant's values for its variables."""

from collections.abc import Callable
from urllib.parse import quote

from app.blueprint.model import OF_A_TENANT
from app.blueprint.section import PLACEHOLDER
from app.keycloak.realm_file.for_tenant import TenantFile, Variable
from app.tenants.services import Services

_NOT_TYPED = (*OF_A_TENANT, "subdomain")


def for_tenant(services: Services, value_of: Callable[[str], str]) -> TenantFile:
    realm = services.blueprint.realm
    variables = {name: Variable(value, value, is_secret=True) for name, value in services.secret_variables.items()}
    for name, given in realm.variables.items():
        if isinstance(given, str):
            text = PLACEHOLDER.sub(lambda found: value_of(found[1]), given)
            in_addresses = PLACEHOLDER.sub(lambda found: _in_an_address(found[1], value_of(found[1])), given)
            variables[name] = Variable(text, in_addresses)
    subdomain, tenant_id = value_of("subdomain"), value_of("tenant_id")
    return TenantFile(realm.file, subdomain, tenant_id, variables, services.derive_secret, realm.own_settings)


def _in_an_address(name: str, value: str) -> str:
    return value if name in _NOT_TYPED else quote(value, safe="")
