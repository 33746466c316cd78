"""The schedule, retention, alerts, the export and erasure."""

import io
import json
import subprocess
import zipfile

from app.local.postgres import binaries
from tests.support.backups import add_clerk, back_up, backups_of, dry_run, restore
from tests.support.client import unique
from tests.support.faults import Fails
from tests.support.lab import with_database
from tests.support.products import Product
from tests.support.stack import tenantry
from tests.support.waiting import until


def alerts_of(lab):
    return [row["title"] for row in lab.sql("SELECT payload->>'title' AS title FROM outbox WHERE topic = 'mail.alert'")]


def age(lab, days):
    lab.sql(f"UPDATE backups SET taken_at = taken_at - interval '{days} days'")
    lab.sql(f"UPDATE backup_schedules SET since = since - interval '{days} days'")


def test_backups_follow_the_schedule_and_the_last_good_one_outlives_retention(lab, store):
    api, tenant = lab.api, lab.api.provision()
    until(lambda: lab.sql("SELECT FROM backup_schedules"))
    age(lab, 1 / 16)
    [first] = until(lambda: backups_of(api, tenant))
    assert first["kind"] == first["reason"] == "scheduled"
    assert "tenantry_backups_late 0.0" in api.get("/metrics").text

    lab.retry_quickly()
    fault = lab.inject("back-up-tenant/BackUp", Fails())
    age(lab, 40)
    until(lambda: len(alerts_of(lab)) == 2)
    assert {title.split(",")[0] for title in alerts_of(lab)} == {
        "The backup of 1 tenant is late",
        f"{tenant['subdomain']} needs a person",
    }
    assert "tenantry_backups_late 1.0" in api.get("/metrics").text
    for path in ("/", "/fleet", f"/tenants/{tenant['subdomain']}"):
        assert "is late" in lab.browser("viewer").get(path).text
    until(lambda: [each.name for each in (store / tenant["tenant_id"]).iterdir()] == [first["id"]])
    api.does("suspend", tenant, reason="A failed backup is in no operation’s way")

    fault.mend()
    lab.sql("UPDATE runs SET updated_at = updated_at - interval '2 hours' WHERE status = 'failed'")
    until(lambda: (listed := backups_of(api, tenant)) and first["id"] not in [each["id"] for each in listed])
    until(lambda: not (store / tenant["tenant_id"] / first["id"]).exists())
    assert len(backups_of(api, tenant)) == 1


def test_a_roll_out_backs_up_before_its_migrations_if_asked(deploy, world, tmp_path):
    product = Product(tmp_path / "atlas")
    tenant = deploy(product).api.provision(industry="food")
    lab = deploy(product.write("migrations/V90__oops.sql", "CREATE TABLE oops ();"))
    lab.api.post("/api/roll-outs", json={"preview": lab.api.preview()["preview"], "back_up": True}).raise_for_status()
    lab.settle()
    [backup] = backups_of(lab.api, tenant)
    assert backup["kind"] == "before_migration"
    assert world.sql("TABLE oops", database=tenant["database"]) == []

    (product.folder / "migrations/V90__oops.sql").unlink()
    api = deploy(product).api
    restore(api, tenant, backup)
    assert world.sql("SELECT FROM pg_tables WHERE tablename = 'oops'", database=tenant["database"]) == []
    assert (api.drift(tenant), api.preview()["diverged"]) == ([], [])


def test_an_export_loads_without_tenantry_has_no_secrets_and_is_audited(lab, world, tmp_path):
    api, tenant = lab.api, lab.api.provision()
    realm = tenant["subdomain"]
    clerk = add_clerk(world, realm, with_otp=True)
    world.add(realm, "clients", {"clientId": "own", "secret": "client secret"})
    world.add(realm, "clients", {"clientId": "saml", "protocol": "saml"})
    path = f"/api/tenants/{realm}/backups/{back_up(api, tenant)['id']}/export"

    plain = zipfile.ZipFile(io.BytesIO(api.get(path).raise_for_status().content))
    hashed = zipfile.ZipFile(io.BytesIO(api.get(path, params={"password_hashes": True}).content))
    for secret in ("client secret", "rivateKey", "private.key", "secretData", "*****", '"clientSecret"'):
        assert secret not in plain.read("realm.json").decode()
    exported = json.loads(hashed.read("realm.json"))
    assert [each["type"] for user in exported["users"] for each in user.get("credentials", ())] == ["password"]
    assert lab.client("operator").get(path).status_code == 403
    entries = [each for each in api.get("/api/audit").json()["items"] if each["action"] == "export-backup"]
    assert [each["detail"]["password_hashes"] for each in entries] == [True, False]

    api.delete(tenant)
    world.send("POST", "", body=exported)
    assert world.user(realm, clerk)
    world.sql(f"CREATE DATABASE {(database := unique().replace('-', '_'))}")
    command = [binaries() / "pg_restore", "--no-owner", "--dbname", with_database(world.postgres_url, database)]
    subprocess.run([*command, plain.extract("database.dump", tmp_path)], check=True)
    assert world.sql("SELECT email FROM users", database=database) == [{"email": tenant["owner_email"]}]


def test_only_a_deleted_tenants_backups_can_be_erased(lab, store):
    api, tenant = lab.api, lab.api.provision()
    name, backup = tenant["subdomain"], back_up(api, tenant)
    api.sends("DELETE", tenant, "backups", 409, confirm=name)
    api.delete(tenant)

    api.sends("DELETE", tenant, "backups", 422)
    lab.client("operator").sends("DELETE", tenant, "backups", 403, confirm=name)
    assert api.sends("DELETE", tenant, "backups", 200, confirm=name, reason="Their request") == {"backups": 2}

    assert (backups_of(api, tenant), list((store / tenant["tenant_id"]).iterdir())) == ([], [])
    restore(api, tenant, backup, 422)


def test_without_a_store_offboarding_says_that_there_will_be_no_backup(make_lab, lab_env):
    del lab_env["TENANTRY_BACKUP_URL"]
    api = make_lab().start_worker().api
    tenant = api.provision()

    assert "There will be no backup" in " ".join(dry_run(api, tenant, "offboard")["changes"])
    assert "TENANTRY_BACKUP_URL" in api.start(tenant, "backups", 409)["detail"]
    assert "BackUp" not in [step["name"] for step in api.delete(tenant)["steps"]]


def test_doctor_tries_the_store_the_programs_and_keycloaks_database(lab, store):
    wrong = with_database(lab.env["TENANTRY_DATABASE_URL"], "lab_template")
    said = tenantry("doctor", env=lab.env | {"TENANTRY_KEYCLOAK_DATABASE_URL": wrong}).stdout

    failed = [line for line in said.splitlines() if line.startswith("FAIL")]
    assert [line for line in failed if "Keycloak’s database" in line], said
    for title in ("A backup can be written", "pg_dump and pg_restore suit"):
        assert title in said and title not in "".join(failed)
    assert list(store.iterdir()) == []
