"""Reading what makes a tenant differ: its overrides, single sign-on and domains. Operations change them."""

from dataclasses import dataclass
from typing import Any
from uuid import UUID

from litestar import get
from litestar.params import FromPath

from app.saga.status import RunStatus
from app.tenants import overrides
from app.tenants.operations.domain import verification
from app.tenants.operations.sso.operation import values_for_the_customer
from app.tenants.provision.state import TenantState
from app.web.api.spec import errors
from app.web.http import Req, tenant_named, tenantry_of
from app.web.security import VIEW


@dataclass
class OverrideItem:
    id: str
    sentence: str
    reason: str
    actor: str
    created_at: str
    is_active: bool  # false while the tenant lacks what it is about, such as a former overlay's client


@dataclass
class Overrides:
    realm: dict[str, Any]  # a part of a realm export
    features: dict[str, Any]
    removed: dict[str, Any]  # members of lists that the tenant does not have, as a part of an export
    unmanaged: list[str]  # the keys of the resources that are left as they are
    items: list[OverrideItem]  # all of the above, one by one


@dataclass
class SingleSignOn:
    values: dict[str, dict[str, str]]  # what the customer enters at their provider, for each protocol
    protocol: str | None = None
    issuer: str | None = None
    display_name: str | None = None
    client_id: str | None = None
    certificate_expires_at: str | None = None
    warning: str | None = None


@dataclass
class Domain:
    host: str
    is_verified: bool
    run_id: UUID | None = None  # of the run that is adding it
    status: RunStatus | None = None
    record: dict[str, str] | None = None


@dataclass
class Domains:
    items: list[Domain]


@get("/api/tenants/{subdomain:str}/overrides", opt=VIEW, responses=errors(404))
async def get_overrides(request: Req, subdomain: FromPath[str]) -> Overrides:
    """The tenant's overrides, in the form that PUT takes."""
    t = TenantState(None, tenantry_of(request).engine, (await tenant_named(request, subdomain)).spec.as_state())
    inactive = t.inactive_overrides
    items = [
        OverrideItem(each.id, each.sentence, each.reason, each.actor, each.created_at, each not in inactive)
        for each in t.overrides
    ]
    return Overrides(**overrides.as_document(t.overrides), items=items)


@get("/api/tenants/{subdomain:str}/sso", opt=VIEW, responses=errors(404))
async def get_sso(request: Req, subdomain: FromPath[str]) -> SingleSignOn:
    """The values that the customer must enter, and the tenant's provider if it has one. The secret is never shown."""
    tenant = await tenant_named(request, subdomain)
    values = await values_for_the_customer(tenantry_of(request).engine, tenant)
    if (now := tenant.spec.sso) is None:
        return SingleSignOn(values)
    return SingleSignOn(values, now.protocol, now.issuer, now.display_name, now.client_id, now.expires_at, now.warning)


@get("/api/tenants/{subdomain:str}/domains", opt=VIEW, responses=errors(404))
async def get_domains(request: Req, subdomain: FromPath[str]) -> Domains:
    """The tenant's own domains, and those that are being added."""
    engine, tenant = tenantry_of(request).engine, await tenant_named(request, subdomain)
    async with engine.db.connect() as db:
        adding = await verification.unfinished(db, tenant.id)
    pending = [
        Domain(
            run.state["host"], False, run.id, run.status, {"type": "TXT"} | vars(verification.record_for(engine, run))
        )
        for run in adding
    ]
    return Domains([*(Domain(host, True) for host in tenant.spec.domains), *pending])


routes = [get_overrides, get_sso, get_domains]
