"""The part of a tenant's overlays and overrides that comes last, because it needs the rest of the tenant."""

from app.keycloak.realm_file.realm import late_resources
from app.saga.definition import step
from app.saga.resource import Resource
from app.tenants import features
from app.tenants.features import Features
from app.tenants.provision.state import TenantState


@step("ApplyOverlays", "Apply the overlays and features")
def apply_overlays(t: TenantState) -> list[Resource]:
    in_realm = late_resources(t.contents()) if t.has_realm_layers else []
    has_features = t.features or features.KEY in t.inventory.entries
    return [*in_realm, *([Features(t.features, t.inventory)] if has_features else [])]
