"""add-domain waits for a DNS record that proves who owns the domain, and only then changes the tenant."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import timedelta

from app.saga.authority import never
from app.saga.definition import OnFailure, Phase, Wait, step
from app.saga.resource import Resource
from app.tenants.operations.change import spec_change
from app.tenants.operations.change.state import ChangeState

WAIT_FOR = timedelta(days=7)
# The signal brings the tenant's spec as it is by then, since other runs may have changed it during the wait.
PROOF = Wait[ChangeState](
    "domain-proven", "the DNS record", lambda t: WAIT_FOR, OnFailure.UNDO, dict, for_a_person=True
)


@dataclass(frozen=True)
class TxtRecord(Resource):
    """The DNS record by which a customer proves that a host name is theirs. It differs for each tenant."""

    name: str
    value: str

    @classmethod
    def of(cls, derive_secret: Callable[[str], str], tenant_id: object, host: str) -> "TxtRecord":
        token = derive_secret(f"domain:{tenant_id}:{host}")[:32]
        return cls(f"_tenantry-challenge.{host}", f"tenantry-verification={token}")

    def describe(self) -> str:
        return f"A TXT record named {self.name}, with the value {self.value}"


@step("WaitForDnsRecord", "Wait for the DNS record", wait=PROOF)
def wait_for_record(t: ChangeState) -> list[Resource]:
    return [TxtRecord.of(t.services.derive_secret, t.tenant_id, t.get("host"))]


add_domain = replace(
    spec_change.saga_named("add-domain", "Add a domain", Phase("Proof", wait_for_record)),
    signals={PROOF.signal: never("Only the DNS record can prove who owns a domain. Tenantry keeps looking for it.")},
)
remove_domain = spec_change.saga_named("remove-domain", "Remove a domain")
