"""repair-tenant: the steps that built a tenant, each narrowed to the resources that were listed as different."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

from app.erp.identities import Identity, identity_of, rewrite
from app.erp.server import ERP_SERVER, Login
from app.keycloak.admin import KEYCLOAK
from app.keycloak.users import User
from app.saga.definition import Phase, Saga, Skip, Step, step
from app.saga.resource import Converging, Difference, Resource, Wrapper
from app.saga.run import Json
from app.saga.state import Value
from app.tenants import checks, records
from app.tenants.provision import handover, realm
from app.tenants.provision.saga import provision_tenant
from app.tenants.provision.state import Provisioning
from app.tenants.provision_erp import Erp, completed, provision_erp


class Repairing(Provisioning):
    differences = Value[list[Json]]()
    erp = Value[Json | None]()  # the state of the ERP's run, where Tenantry made the database
    erp_started_at = Value[str]()

    @property
    def as_erp(self) -> Erp | None:
        if self.erp is None:
            return None
        return Erp(
            replace(self.run, state=self.erp, created_at=datetime.fromisoformat(self.erp_started_at)), self.engine
        )


@dataclass(frozen=True)
class ErpKnowsAccount(Converging):
    """An owner's account that had to be made again has a new id."""

    needs = (KEYCLOAK, ERP_SERVER)

    login: Login
    erp_id: str
    account: User

    def describe(self) -> str:
        return f"The ERP’s link to the account of {self.account.email}"

    def wanted(self) -> Json:
        return {"names_the_account": True}

    async def find(self) -> Json | None:
        known, account = await identity_of(self.login, self.erp_id), await self.account.find()
        return None if known is None else {"names_the_account": bool(account and account["id"] == known)}

    async def create(self) -> None:
        known, account = await identity_of(self.login, self.erp_id), await self.account.existing()
        await rewrite(self.login, [Identity(self.erp_id, known, account["id"])])


@step("LinkErpUser", "Link the owner in the ERP")
def link_erp_user(t: Repairing) -> list[Resource]:
    erp = t.as_erp
    return [ErpKnowsAccount(erp.login, erp.identity_id, t.owner_account)] if erp else []


def _in_erp(original: Step[Erp]) -> Step[Repairing]:
    return Step(original.name, original.title, lambda t: original.resources(erp) if (erp := t.as_erp) else [])


_names = list(provision_tenant.steps)
_REALM_STEPS = _names[_names.index(realm.create_realm.name) : _names.index(handover.trigger_erp_provisioning.name)]

# What a tenant should hold, by phase. Invoices, events and mail are things that happened, not things to compare.
DESCRIBED: dict[str, list[Step[Repairing]]] = {
    phase.title: [each for each in phase.steps if each.name in _REALM_STEPS]
    for phase in provision_tenant.phases
    if phase.steps[0].name in _REALM_STEPS
}
DESCRIBED["ERP"] = [*(_in_erp(each) for each in provision_erp.steps.values() if each is not completed), link_erp_user]


class Mended(Wrapper):
    """It can only be made so. Having no removal of its own is what keeps an undo off a live tenant."""

    async def ensure(self) -> Json:
        return await self.inner.ensure()


def _narrowed(original: Step[Repairing]) -> Step[Repairing]:
    def wants(t: Repairing) -> Sequence[Resource] | Skip:
        listed = {each["resource"] for each in t.differences if each["step"] == original.name}
        if not listed:
            return Skip("No difference was listed.")
        return [Mended(each) for each in original.resources(t) if each.describe() in listed]

    return replace(original, wants=wants)


def as_listed(step_name: str, resource: Resource, difference: Difference) -> dict[str, Any]:
    return {"step": step_name, "resource": resource.describe()} | vars(difference)


repair_tenant = Saga(
    records.REPAIR_TENANT,
    "Repair a tenant",
    version=1,
    state=Repairing,
    searchable=records.SEARCHABLE,
    on_status=checks.again_when_finished,
    phases=[Phase(title, *map(_narrowed, steps)) for title, steps in DESCRIBED.items()],
)
