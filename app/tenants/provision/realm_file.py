"""The blueprint's realm file, with one tenant's values for its variables."""

from collections.abc import Callable

from app.blueprint.tenant_file import variables_for
from app.keycloak.realm_file.for_tenant import TenantFile, Variable
from app.tenants.services import Services


def for_tenant(services: Services, value_of: Callable[[str], str], realm_name: str = "") -> TenantFile:
    realm = services.blueprint.realm
    variables = {name: Variable(value, value, is_secret=True) for name, value in services.secret_variables.items()}
    variables |= variables_for(services.blueprint, value_of)
    name, tenant_id = realm_name or value_of("subdomain"), value_of("tenant_id")
    return TenantFile(realm.file, name, tenant_id, variables, services.derive_secret, realm.own_settings)
