"""What somebody does in Keycloak while a tenant's run stands still."""

import pytest

from tests.support.faults import Fails


def stopped_at(lab, step):
    lab.inject(step, Fails(times=1), first=True)
    tenant = lab.api.order()
    lab.api.reaches(tenant, "failed")
    return tenant


@pytest.mark.parametrize("step", ["EnableEventListeners", "CreateKeycloakUser", "TriggerErpProvisioning"])
def test_a_run_whose_realm_is_gone_says_so_and_welcomes_nobody(lab, world, step):
    tenant = stopped_at(lab, step)
    world.send("DELETE", tenant["subdomain"])

    run = lab.api.reaches(lab.api.act(tenant, "retry"), "failed")

    assert run["error"] == f"Keycloak has no realm named {tenant['subdomain']}."
    assert world.mail_to(tenant["owner_email"]) == []
    lab.api.reaches(lab.api.act(tenant, "compensate"), "compensated")


def test_the_remedy_for_a_deleted_group_leads_to_a_tenant_without_drift(lab, world):
    tenant = stopped_at(lab, "CreateKeycloakUser")
    name = tenant["subdomain"]
    world.send("DELETE", name, f"groups/{world.group(name, 'admin')['id']}")

    run = lab.api.reaches(lab.api.act(tenant, "retry"), "failed")

    assert run["error"] == f"Group /admin is missing from realm {name}."
    assert "compensate the run" in run["remedy"]
    lab.api.reaches(lab.api.act(tenant, "compensate"), "compensated")
    assert lab.api.drift(lab.api.provision(subdomain=name)) == []
