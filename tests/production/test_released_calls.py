"""A program that was written against a released commit still does its job. `app/compat` serves it."""

from importlib import import_module

from app.saga.operating.actions import Request
from tests.support.background import do


def test_a_program_takes_a_tenant_through_its_life_with_the_released_functions(lab, world):
    records, lifecycle, drift, check_results, suspending, changing, offboarding = (
        import_module(f"app.tenants.{name}")
        for name in (
            *("records", "lifecycle", "fleet.drift", "fleet.check_results"),
            *("suspension.suspending", "change.changing", "offboard.offboarding"),
        )
    )
    engine, request, name = lab.engine, Request("a program"), lab.api.provision()["subdomain"]

    async def read():
        async with engine.db.connect() as db:
            tenant = await records.by_subdomain(db, name)
            return tenant, await records.first_run(db, tenant)

    async def start(verb):
        async with engine.transaction() as tx:
            return await suspending.start(tx, verb, tenant.id, request)

    tenant, first = do(read())
    assert isinstance(tenant, records.Tenant)
    assert (tenant.legacy_database, tenant.adopted_database, tenant.is_adopted) == (None, None, False)
    assert records.known_of(tenant, first)["user_id"] == first.state["user_id"]
    assert lifecycle.stage_of(tenant, first) == "active"
    assert lifecycle.why_not_start(records.RESUME_TENANT, tenant, first) == "This tenant is not suspended."

    world.change(name, "", failureFactor=99)
    found = do(drift.check(engine, tenant))
    assert [each["key"] for each in check_results.routine(found)] == ["failureFactor"]
    assert do(drift.compare(engine, tenant))[1].as_erp.login.database == tenant.database
    lab.api.reaches(do(drift.repair(engine, tenant, request, drift.digest_of(found))).id, "completed")
    assert world.get(name)["failureFactor"] == 10

    for verb, is_enabled in (("suspend", False), ("resume", True)):
        lab.api.reaches(do(start(verb)).id, "completed")
        assert world.get(name)["enabled"] is is_enabled

    assert "“Beta”" in do(changing.preview(engine, tenant, {"company_name_en": "Beta"}))[0]
    lab.api.reaches(do(changing.start(engine, tenant, {"company_name_en": "Beta"}, request)).id, "completed")
    assert world.group(name, "Beta")

    assert f"Realm {name}" in [line.what for line in do(offboarding.preview(engine, tenant))]
    run = lab.api.reaches(do(offboarding.start(engine, tenant, request)).id, "waiting")
    lab.api.reaches(lab.api.act(run, "signals/delete-now"), "completed")
    assert not world.has_realm(name)
