"""Adding a domain to a tenant, and removing one."""

from dataclasses import replace
from functools import partial

from sqlalchemy.ext.asyncio import AsyncConnection

from app import parsing
from app.access.roles import Permission
from app.database.connect import advisory_lock
from app.saga.errors import Invalid, Refused
from app.saga.run import TITLE, Json
from app.saga.running.engine import Engine, Tx
from app.tenants import hosts, records
from app.tenants.operation import Field, Input, Operation, Preview
from app.tenants.operations.change import spec_change
from app.tenants.operations.domain import verification
from app.tenants.operations.domain.saga import WAIT_FOR, TxtRecord, add_domain, remove_domain
from app.tenants.records import TenantRecord
from app.tenants.spec import IN_SERVICE


def _host_in(given: Json) -> str:
    values, errors = parsing.fields(["host"], lambda name, value: hosts.parse(value), given, "a domain")
    if errors:
        raise Invalid(errors)
    return values["host"]


async def _require_unclaimed(db: AsyncConnection, tenant: TenantRecord, host: str) -> None:
    """A run claims its host until it ends, and by then the host is on the tenant's record or free again."""
    claims = await verification.unfinished(db)
    if waiting := next((run for run in claims if run.state["host"] == host), None):
        raise Refused(f"{host} is being added to {waiting.subject} already. To start again, call that off first.")
    if owner := await records.with_domain(db, host):
        raise Refused(f"{host} belongs to the tenant {owner.subdomain} already. A host can have only one tenant.")
    if len(tenant.spec.domains) + sum(run.tenant_id == tenant.id for run in claims) >= hosts.MOST_DOMAINS:
        raise Refused(f"A tenant can have at most {hosts.MOST_DOMAINS} domains.")


async def _claim(tenant: TenantRecord, host: str, tx: Tx) -> None:
    await advisory_lock(tx.db, "tenantry.domains")
    await _require_unclaimed(tx.db, tenant, host)


async def _prepare(engine: Engine, tenant: TenantRecord, given: Json) -> Preview:
    host, blueprint = _host_in(given), engine.services.blueprint
    if hosts.is_the_products(blueprint, host):
        raise Invalid(
            {"host": "Is one of the hosts that the blueprint’s app_url gives out. Use the customer’s own domain."}
        )
    async with engine.db.connect() as db:
        await _require_unclaimed(db, tenant, host)
    record = TxtRecord.of(engine.services.derive_secret, tenant.id, host)
    summary = [
        f"The customer must add a TXT record named “{record.name}”, with the value “{record.value}”.",
        f"Nothing changes until Tenantry has seen that record. It looks for it for {WAIT_FOR.days} days.",
        f"Then the catalog lists it, and people can also sign in at {hosts.app_url_at(blueprint, host)}.",
    ]
    inputs = spec_change.inputs_for(tenant, replace(tenant.spec, domains=[*tenant.spec.domains, host]))
    return Preview(
        summary,
        inputs=inputs | {"host": host, TITLE: f"Add the domain {host}"},
        reply={"host": host, "record": {"type": "TXT", "name": record.name, "value": record.value}},
        before_start=partial(_claim, tenant, host),
    )


async def _prepare_removal(engine: Engine, tenant: TenantRecord, given: Json) -> Preview:
    host = _host_in(given)
    if host not in tenant.spec.domains:
        async with engine.db.connect() as db:
            waiting = [run for run in await verification.unfinished(db, tenant.id) if run.state["host"] == host]
        how = f" It is still being added. To call that off, compensate the run {waiting[0].id}." if waiting else ""
        raise Refused(f"{host} is not a domain of this tenant.{how}")
    new = replace(tenant.spec, domains=[each for each in tenant.spec.domains if each != host])
    summary = [
        f"The catalog no longer lists {host}, and nobody can sign in at it. Adding it again needs the DNS record."
    ]
    return Preview(summary, inputs=spec_change.inputs_for(tenant, new) | {TITLE: f"Remove the domain {host}"})


ADD = Operation(
    name="domains",
    saga=add_domain,
    permission=Permission.ADMINISTER,
    stages=IN_SERVICE,
    fields=lambda blueprint, spec: [Field("host", "Host name", required=True, hint="Such as app.customer.com.")],
    prepare=_prepare,
    add_details=spec_change.add_plan,
    waits_first=True,
    label="Add a domain",
    icon="plus",
    title="Add a domain to {}",
    description="The customer proves with a DNS record that the domain is theirs. The tenant is then served at it too.",
    confirm_label="Wait for the record",
    has_button=False,
)
REMOVE = Operation(
    name="remove-domain",
    route=("DELETE", "domains"),
    saga=remove_domain,
    permission=Permission.ADMINISTER,
    stages=IN_SERVICE,
    fields=lambda blueprint, spec: [Field("host", "Host name", required=True, input=Input.HIDDEN)],
    prepare=_prepare_removal,
    add_details=spec_change.add_plan,
    label="Remove a domain",
    icon="trash",
    title="Remove a domain of {}",
    description="The tenant is no longer served at this domain, and another tenant can claim it.",
    confirm_label="Remove the domain",
    has_button=False,
)
OPERATIONS = [ADD, REMOVE]
