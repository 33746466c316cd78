"""Commands, with Alembic's own and psql as the real tools; and folders of Alembic revisions."""

import json
import sys
from pathlib import Path

import psutil

from app.local.postgres import binaries
from tests.erp.migrating.conftest import Database
from tests.support.products import Product
from tests.support.stack import tenantry
from tests.support.waiting import until

ENV_PY = """
import os, sqlalchemy as sa
from alembic import context
with sa.create_engine(os.environ["DATABASE_URL"].replace("postgresql:", "postgresql+psycopg:")).begin() as db:
    context.configure(db, version_table="theirs")
    context.run_migrations()
"""
# It goes on only when the test lets it.
WAITS = """
import os, pathlib, time
pathlib.Path(f"started-{os.getpid()}").touch()
while not pathlib.Path("go").exists():
    time.sleep(0.02)
"""


def revision(number, *lines):
    head = (
        f"from alembic import op\nrevision, down_revision = 'r{number}', {f'r{number - 1}' if number > 1 else None!r}"
    )
    return f"{head}\ndef upgrade():\n" + "".join(f"    {line}\n" for line in lines)


def with_command(folder, command, more="", erp=""):
    return Product(folder, f"[erp]\n{erp}\ncore = {{ command = {json.dumps([*map(str, command)])}{more} }}")


def commands_of(lab, run):
    attempts = lab.api.step(run, "DatabaseMigration")["attempts"]
    return [call for attempt in attempts for call in attempt["calls"] if call["system"] == "command"]


def started(product):
    return [int(path.name.partition("-")[2]) for path in product.folder.glob("started-*")]


def test_a_command_runs_again_when_its_files_change(deploy, tmp_path, database):
    product = with_command(tmp_path, [Path(sys.executable).with_name("alembic"), "upgrade", "head"], ', files = ["db"]')
    product.write("alembic.ini", "[alembic]\nscript_location = db").write("db/env.py", ENV_PY)
    lab = deploy(product.write("db/versions/1.py", revision(1, "op.execute('CREATE TABLE a ()')", "print('Made a')")))
    first, second = (lab.api.reaches(database.migrate(lab), "completed") for _ in range(2))
    assert [(call["status"], call["output"]) for call in commands_of(lab, first)] == [(0, "Made a")]
    assert "Made a" in lab.browser("viewer").get(f"/runs/{first['id']}/steps/DatabaseMigration").text
    assert commands_of(lab, second) == []

    lab = deploy(product.write("db/versions/2.py", revision(2, "op.execute('DROP TABLE b')")))
    run = database.migrate(lab)
    assert 'table "b" does not exist' in lab.api.reaches(run, "failed")["error"]
    database.values("CREATE TABLE b ()")
    lab.api.reaches(lab.api.act(run, "retry"), "completed")
    assert database.values("SELECT version_num FROM theirs") == ["r2"]


def test_a_command_gets_the_tenants_login_and_none_of_our_secrets(deploy, tmp_path, database, lab_env, monkeypatch):
    for name, value in (lab_env | {"A_COPY": lab_env["TENANTRY_SECRET_KEY"], "THEIRS": "kept"}).items():
        monkeypatch.setenv(name, value)
    table = "CREATE TABLE who AS SELECT user AS name, '${TENANT_SUBDOMAIN}; $HOME' AS said"
    lab = deploy(with_command(tmp_path, [binaries() / "psql", "-c", table, "-c", "\\! env"]))

    [call] = commands_of(lab, lab.api.reaches(database.migrate(lab), "completed"))

    assert database.values("SELECT name || ' ' || said FROM who") == [f"{database.name} {database.subdomain}; $HOME"]
    given = dict(line.partition("=")[::2] for line in call["output"].splitlines())
    assert (given["THEIRS"], given["TENANT_ID"], given["PGPASSWORD"]) == ("kept", database.tenant_id, "[secret]")
    assert given["JDBC_URL"].startswith(f"jdbc:postgresql://127.0.0.1:{database.url.port}/{database.name}?user=erp_")
    assert [name for name in given if name.startswith("TENANTRY") or name == "A_COPY"] == []


def test_a_command_is_found_on_a_path_that_spells_a_password(deploy, tmp_path, database, monkeypatch):
    monkeypatch.setenv("PATH", f"{binaries()}:/usr/lib/postgresql/bin")
    product = with_command(tmp_path, ["psql", "-c", "CREATE TABLE path AS SELECT 1", "-c", "\\! echo $PATH"])
    lab = deploy(product, http_secrets='{"weak": "postgres"}')

    [call] = commands_of(lab, lab.api.reaches(database.migrate(lab), "completed"))

    assert database.values("SELECT * FROM path") == [1]
    assert call["output"].endswith("/usr/lib/[secret]ql/bin")


def test_a_command_that_outlives_its_worker_gets_no_second_beside_it(make_lab, tmp_path, database):
    product = with_command(tmp_path, [sys.executable, "-c", WAITS])
    lab = make_lab(blueprint=product.path)
    run = database.migrate(lab)
    worker = lab.spawn_worker("kill", "Completed")
    [orphan] = until(lambda: started(product))
    worker.kill()
    worker.wait()
    lab.end_leases()
    lab.start_worker()

    until(lambda: lab.sql("SELECT FROM runs WHERE fence > 3"))  # it has come back twice, and found the lock taken
    assert started(product) == [orphan]
    product.write("go", "")
    lab.api.reaches(run, "completed")
    assert len(started(product)) == 2


def test_a_command_may_finish_when_its_worker_is_told_to_stop(make_lab, tmp_path, database):
    product = with_command(tmp_path, [sys.executable, "-c", WAITS + "pathlib.Path('finished').touch()"])
    lab = make_lab(blueprint=product.path)
    run, worker = database.migrate(lab), lab.spawn_worker()
    until(lambda: started(product))

    worker.terminate()

    until(lambda: not lab.sql("SELECT FROM workers"))  # it has handed back its runs
    assert worker.poll() is None
    product.write("go", "")
    assert (worker.wait(60), (tmp_path / "finished").exists()) == (0, True)
    lab.start_worker().api.reaches(run, "completed")


def test_check_and_doctor_name_a_missing_program_and_an_unknown_variable(tmp_path, lab_env):
    product = with_command(tmp_path, ["no-such-tool", "--plan=${PLAN}", "${JDBC_URL}"])

    for ran in (
        tenantry("check", product.path),
        tenantry("doctor", env=lab_env | {"TENANTRY_BLUEPRINT": str(product.path)}),
    ):
        said = ran.stdout + ran.stderr
        assert "no-such-tool is not installed" in said and "${PLAN} in the command has no value" in said
        assert (ran.returncode, "${JDBC_URL} in" in said) == (1, False)


def test_the_blueprint_limits_the_time_and_a_missing_program_is_named(deploy, tmp_path, database):
    tidies_up = "import signal, sys; signal.signal(signal.SIGTERM, lambda *_: sys.exit(open('tidied', 'w').close()))"
    product = with_command(tmp_path, [sys.executable, "-c", tidies_up + WAITS], erp="migration_minutes = 0.05")
    lab = deploy(product)
    assert "stopped after 0.05 min" in lab.api.reaches(database.migrate(lab), "failed")["error"]
    assert [pid for pid in started(product) if psutil.pid_exists(pid)] == []
    assert (tmp_path / "tidied").exists()

    lab = deploy(with_command(tmp_path, ["no-such-tool"]))
    assert "no-such-tool cannot be started" in lab.api.reaches(database.migrate(lab), "failed")["error"]


def test_revisions_run_as_alembic_runs_them_and_hold_up_no_other_tenant(deploy, tmp_path, database):
    product = Product(tmp_path, '[erp]\ncore = "db"').write("app/names.py", "TABLE = 'things'")
    two = "op.execute(f\"CREATE TYPE mood AS ENUM ('ok'); CREATE TABLE {TABLE} (m mood)\")"
    waits = f"if os.environ['TENANT_ID'] == '{database.tenant_id}': exec({WAITS!r})"
    for number, lines in enumerate(
        [
            [two],
            ["op.execute(\"ALTER TYPE mood ADD VALUE 'fine'\")"],
            ["op.execute(\"INSERT INTO things VALUES ('fine')\")", "import os", waits],
            ["with op.get_context().autocommit_block(): op.execute('CREATE INDEX CONCURRENTLY i ON things (m)')"],
        ],
        start=1,
    ):
        product.write(f"db/versions/{number}.py", "from app.names import TABLE\n" + revision(number, *lines))
    lab, other = deploy(product), Database()
    slow = database.migrate(lab)
    until(lambda: started(product))

    lab.api.reaches(other.migrate(lab), "completed")
    product.write("go", "")
    lab.api.reaches(slow, "completed")

    for each in (database, other):
        assert each.values("SELECT m::text FROM things UNION ALL SELECT 'i'::regclass::text") == ["fine", "i"]
    lab = deploy(product.write("db/versions/5.py", revision(5, "op.execute('DROP TABLE nothing')")))
    assert (
        '5.py, line 4: ProgrammingError: (psycopg.errors.UndefinedTable) table "nothing"'
        in lab.api.reaches(other.migrate(lab), "failed")["error"]
    )
