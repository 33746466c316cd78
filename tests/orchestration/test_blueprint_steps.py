"""The blueprint's own steps: commands, outputs, and how they reach the tenants that were built without them."""

import json
import sys
from datetime import timedelta
from uuid import UUID, uuid4

import psutil
import pytest

from app.blueprint.loading import load_blueprint
from app.database.connect import connection
from app.erp.migrating import process
from app.erp.migrating.command import Command
from app.erp.migrating.tool import Target
from app.orchestration.catalog import require_in_order
from app.orchestration.notices import notices_for
from app.saga.errors import Permanent
from app.settings import ConfigError
from app.tenants import records
from app.tenants.provision.outputs import outputs_of
from app.tenants.provision.saga import provision_tenant
from tests.orchestration.test_definitions import package  # noqa: F401
from tests.support.adopting import Existing, grant_rights
from tests.support.background import do
from tests.support.products import BARE, Product
from tests.support.receiver import receiver
from tests.support.stack import tenantry
from tests.support.waiting import until
from tests.tenants.migration.test_migration import legacy

CAN_MIGRATE = """
shared_owners = false
realm = { roles = ["tenant-admin"], groups = { admin = ["tenant-admin"] } }
database = { core = "builtin:erp_core" }
"""
# Each script notes that it has run, in the blueprint's folder.
MAKE = """
echo "make $1" >> log; mkdir -p "buckets/$1"; printf %s "${COMPANY}" > "buckets/$1/company"; env > environment
echo "Making a bucket" >&2; printf '{"name": "%s", "region": "north"}' "$1"
"""
BUCKET = f"""
[[steps]]
after = "CreateRealm"
stepName = "Bucket"
kind = "command"
command = ["sh", "-ec", {json.dumps(MAKE)}, "sh", "b-${{input.subdomain}}"]
undoCommand = ["sh", "-c", 'echo "remove $1" >> log; rm -rf "buckets/$1"', "sh", "${{steps.Bucket.name}}"]
env = {{ COMPANY = "${{input.company_name_en}}" }}
outputs = {{ bucket = "${{steps.Bucket.name}}" }}
"""
WAITS = """
import os, pathlib, sys, time
pathlib.Path(f"started-{os.getpid()}").touch()
while not pathlib.Path("go").exists():
    time.sleep(0.02)
"""


def step(name, after="CreateRealm", **keys):
    lines = [f"{key} = {json.dumps(value)}" for key, value in ({"after": after, "stepName": name} | keys).items()]
    return "\n".join(["[[steps]]", *lines, ""])


def command(name, *arguments, **keys):
    return step(name, kind="command", command=arguments, **keys)


def with_steps(product, *steps, rest=BARE):
    return product.write("blueprint.toml", "\n".join([rest, *steps]))


def outputs(lab, tenant):
    async def read():
        async with lab.engine.db.connect() as db:
            record = await records.by_id(db, UUID(tenant["tenant_id"]))
        return await outputs_of(lab.engine, record.spec)

    return do(read())


def log_of(product, tenant):
    lines = (product.folder / "log").read_text().splitlines()
    return [line.split()[0] for line in lines if line.endswith(tenant["subdomain"])]


def due(lab, tenant):
    found = [each for each in lab.api.drift(tenant) if each["step"] == "ApplyOwnSteps"]
    return [(each["what"], each["kind"], each["risk"]) for each in found]


def started(product):
    return [int(path.name.partition("-")[2]) for path in product.folder.glob("started-*")]


def test_added_steps_reach_every_kind_of_tenant_once_and_are_undone_after_they_are_dropped(
    deploy, tmp_path, world, lab_env, monkeypatch
):
    for name, value in (lab_env | {"A_COPY": lab_env["TENANTRY_SECRET_KEY"], "THEIRS": "kept"}).items():
        monkeypatch.setenv(name, value)
    product, company = with_steps(Product(tmp_path, ""), rest=CAN_MIGRATE), "O'Neil $(touch ran); Ltd"
    lab = deploy(product)
    ordered, suspended = lab.api.provision(company_name_en=company), lab.api.does("suspend", lab.api.provision())
    wishes = {"adopt": {"subdomain": Existing(world).name, "company_name_en": "Old"}, "migrate": legacy(lab, 1)}
    grant_rights(lab, world, wishes["adopt"])
    for how, wish in wishes.items():
        begun = lab.api.post(f"/api/tenants/{how}", json=wish)
        assert begun.is_success, begun.text
        lab.api.reaches(lab.api.tenant(wish), "completed")
    existing = [ordered, suspended, *map(lab.api.tenant, wishes.values())]

    with receiver([503], answer=lambda path: {"id": path.rpartition("/")[2]}) as dns:
        record = step("Dns", "Bucket", kind="http", retryDelaySeconds=0.01)
        record += f'do = {{ url = "{dns.url}/records/${{steps.Bucket.name}}" }}\n'
        record += f'undo = {{ method = "DELETE", url = "{dns.url}/records/${{steps.Dns.id}}" }}\n'
        planned = tenantry("plan", with_steps(product, BUCKET, record, rest=CAN_MIGRATE).path, env=lab.env)
        assert "The step Bucket has not run for this tenant." in planned.stdout, planned.stdout + planned.stderr
        lab = deploy(product, http_allowed_hosts="127.0.0.1")
        for tenant in existing:
            assert due(lab, tenant) == [("Step Bucket", "behind", "safe"), ("Step Dns", "behind", "safe")]
            assert outputs(lab, tenant) == {}

        lab.roll_out()
        new = lab.api.provision()

        for tenant in (*existing, new):
            bucket = f"b-{tenant['subdomain']}"
            assert (due(lab, tenant), outputs(lab, tenant)) == ([], {"bucket": bucket})
            assert log_of(product, tenant) == ["make"]  # although one repair was retried at the later step
            assert len({call[2]["idempotency-key"] for call in dns.calls if call[1] == f"/records/{bucket}"}) == 1
        assert len(dns.calls) == 6
        assert (tmp_path / f"buckets/b-{ordered['subdomain']}/company").read_text() == company
        given = dict(line.partition("=")[::2] for line in (tmp_path / "environment").read_text().splitlines())
        assert [name for name in given if name.startswith("TENANTRY") or name in ("A_COPY", "THEIRS")] == ["THEIRS"]
        assert "Making a bucket" in lab.browser("viewer").get(f"/runs/{new['run_id']}/steps/Bucket").text

        product.replace("blueprint.toml", "outputs = {", 'outputs = { region = "${steps.Bucket.region}",')
        lab = deploy(product, http_allowed_hosts="127.0.0.1")
        assert [outputs(lab, tenant)["region"] for tenant in (ordered, new)] == ["north", "north"]

        lab = deploy(with_steps(product, rest=CAN_MIGRATE), http_allowed_hosts="127.0.0.1")
        for tenant in (existing[2], new):
            bucket = f"b-{tenant['subdomain']}"
            plan = lab.api.get(f"/api/tenants/{tenant['subdomain']}/offboarding-plan").json()
            assert f"The effect of POST {dns.url}/records/{bucket}" in [line["what"] for line in plan["remove"]]
            lab.api.delete(tenant)
            assert dns.calls[-1][:2] == ("DELETE", f"/records/{bucket}")
            assert (log_of(product, tenant), (tmp_path / "buckets" / bucket).exists()) == (["make", "remove"], False)


@pytest.mark.usefixtures("package")
def test_what_needs_a_person_is_left_to_one_and_a_failed_step_is_still_undone(deploy, tmp_path):
    def noting(word, then=""):
        return ["sh", "-c", f'echo "{word} $0" >> log; {then}', "${input.subdomain}"]

    product = Product(tmp_path, "")
    first = command("First", *noting("first"), undoCommand=noting("undo-first"))
    skipped = command("Skipped", *noting("skipped", "test -e mended"), optional=True, maxRetries=0)
    lab = deploy(with_steps(product, first, skipped))
    tenant = lab.api.order(company_name_en="--all")
    lab.api.reaches(lab.api.act(lab.api.reaches(tenant, "failed"), "skip", reason="It is down."), "completed")
    steps = [
        first,
        skipped,
        step("Mark", kind="python", use="mark"),
        step("Approval", "Mark", kind="signal"),
        command("Approved", *noting("approved"), after="Approval"),
        command("Ticket", "echo", "${steps.Approval.ticket}", after="Approved"),
    ]
    lab = deploy(with_steps(product, *steps, command("Named", "echo", "${input.company_name_en}", after="Ticket")))
    assert "begins with “-”" in lab.api.drift(tenant)[-1]["caution"]
    lab = deploy(with_steps(product, *steps).write("mended", ""))

    lab.roll_out()

    assert (tmp_path / tenant["subdomain"]).exists()
    assert due(lab, tenant) == [
        ("Step Skipped", "behind", "manual"),
        ("Step Approval", "not_rolled_out", "manual"),
        ("Step Approved", "behind", "manual"),
        ("Step Ticket", "not_rolled_out", "manual"),
    ]
    assert lab.sql("SELECT state FROM drift_checks")[0]["state"] == "for_a_person"
    lab.api.repair(tenant)
    assert (due(lab, tenant), log_of(product, tenant)) == ([], ["first", "skipped", "skipped", "approved"])

    half = command("Half", *noting("half", "echo 'Error: no quota' >&2; exit 3"), maxRetries=1, retryDelaySeconds=0.01)
    lab = deploy(with_steps(product, half + 'undoCommand = ["no-such-tool"]'))
    run = lab.api.reaches(lab.api.start(tenant, "repair"), "failed")
    assert run["error"].endswith("exited with 3: Error: no quota")
    lab.api.reaches(lab.api.act(run, "compensate"), "compensated")
    assert [each["sentence"] for each in lab.api.drift(tenant)] == [
        "The step Half has begun but not finished for this tenant."
    ]
    lab = deploy(with_steps(product, half + f"undoCommand = {json.dumps(noting('undo-half'))}"))

    run = lab.api.delete(tenant)

    assert log_of(product, tenant)[4:] == ["half", "half", "undo-half", "undo-first"]
    assert not (tmp_path / tenant["subdomain"]).exists()
    assert "The step Approval was done by hand for this tenant. Undo it yourself." in run["notes"]


def test_a_command_that_outlives_its_worker_runs_alone_and_keeps_its_time_limit(make_lab, tmp_path):
    slow = command("Slow", sys.executable, "-c", WAITS + "print('done')", timeoutSeconds=8, maxRetries=1)
    product = Product(tmp_path, slow + 'outputs = { said = "${steps.Slow}" }')
    lab = make_lab(blueprint=product.path)
    tenant, worker = lab.api.order(), lab.spawn_worker()
    [orphan] = until(lambda: started(product))
    worker.kill()
    worker.wait()
    lab.end_leases()
    lab.start_worker()

    until(lambda: len(started(product)) == 2)

    assert not psutil.pid_exists(orphan)
    assert lab.api.reaches(tenant, "failed")["error"].endswith("was stopped after 8 s.")
    assert [pid for pid in started(product) if psutil.pid_exists(pid)] == []
    product.write("go", "")
    lab.api.reaches(lab.api.act(tenant, "retry"), "completed")
    assert outputs(lab, tenant) == {"said": "done"}


def test_a_registered_definition_cannot_run_a_command(make_lab):
    lab, given = make_lab(), {"stepName": "run", "kind": "command"}

    for each in (given, given | {"command": ["true"], "after": "CreateRealm"}):
        refused = lab.api.post("/api/orchestrations", json={"orchestrationName": "mine", "steps": [each]})
        assert "allowed only in the blueprint" in refused.json()["errors"]["steps.0.kind"]
    assert lab.sql("SELECT FROM definitions") == []


@pytest.mark.parametrize(
    ("steps", "fault"),
    [
        (command("A", "sh", "-c", "echo ${input.phone}"), "would become code"),
        (command("A", "env", "/bin/bash", "-eo", "pipefail", "-c", "--", "echo ${input.phone}"), "would become code"),
        (command("A", "true", undoCommand=["python3", "-c", "print('${steps.A}')"]), "would become code"),
        (command("A", "psql", "-d", "crm", "--command=SELECT '${input.phone}'"), "would become code"),
        (command("A", "./${input.package}.sh"), "in the name of its program"),
        (command("A", "echo", "${steps.A.id}"), "steps that have ended before it"),
        (command("A", "echo", "${secrets.CRM}"), "only in a header"),
        (step("A", kind="command"), "needs command"),
        (step("A", undoCommand=["true"]), 'undoCommand needs kind = "command"'),
        ("".join(step(name) + 'outputs = { id = "1" }\n' for name in "AB"), "The step A has an output of this name"),
    ],
    ids=range(10),
)
def test_a_faulty_step_is_refused(tmp_path, steps, fault):
    with pytest.raises(ConfigError, match=fault):
        require_in_order(load_blueprint(Product(tmp_path, steps).path).steps, provision_tenant)


def test_an_author_is_told_what_a_step_lacks_and_unused_keys_stay_out_of_the_digest(tmp_path):
    product = Product(tmp_path, BUCKET + command("Tool", "no-such-tool") + step("Crm"))
    steps = load_blueprint(product.path).steps

    assert notices_for(steps, product.path) == [
        "Warning: no-such-tool is not installed on this machine. The workers need it.",
        "The step Tool has no undo, so what it does stays when a tenant is deleted.",
        "The step Crm waits for a worker, so existing tenants need it done by hand.",
    ]
    assert {"command", "undo_command", "env", "outputs"}.isdisjoint(steps[-1].model_dump())


def test_a_migration_command_gets_the_tenants_fields_as_text(make_lab, tmp_path):
    lab, company = make_lab(), "$(touch ran); ${PGPASSWORD}"
    login = lab.tenantry.services.erp_login("acme", str(uuid4()))
    fields = {"plan": "gold", "note": "--all", "company_name_en": company}

    async def run(*arguments):
        async with connection(lab.settings.database_url) as lock:
            target = Target(login, "core", "1", "acme", timedelta(minutes=1), fields=fields)
            await process.run(arguments, tmp_path, lock, target, {"PLAN": "${TENANT_PLAN}"})

    script = 'printf "%s|" "${TENANT_COMPANY_NAME_EN}" "$PLAN" "${TENANT_PACKAGE-unset}" "$0" > said'
    do(run("sh", "-c", script, "--note=${TENANT_NOTE}"))

    assert (tmp_path / "said").read_text() == f"{company}|gold||--note=--all|"
    with pytest.raises(Permanent, match="begins with “-”"):
        do(run("echo", "${TENANT_NOTE}"))
    with pytest.raises(Permanent, match="part of the command’s code"):
        do(run(sys.executable, "-c", "print('${TENANT_PLAN}')"))
    tool = Command(["migrate", "${TENANT_PLAN}", "${TENANT_CELL}"], tmp_path, {}, "1", "")
    assert (len(tool.faults), tool.faults_with(["plan"])) == (1, [])
