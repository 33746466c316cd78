"""Migrations whose worker dies, or which meet the application's locks."""

import pytest

from app.database.connect import connect
from tests.erp.migrating.test_programs import revision
from tests.support.background import do
from tests.support.products import BARE
from tests.support.waiting import until

WAITING = "SELECT pid FROM pg_locks WHERE NOT granted AND database = (SELECT oid FROM pg_database WHERE datname = user)"


def killed_during_its_call(make_lab, deploy, product, database, body):
    """The procedure waits for a lock of the test's, and goes on once its worker is dead."""
    waits = "SET LOCAL lock_timeout = '1h'; PERFORM pg_advisory_xact_lock(7);"
    procedure = f"CREATE PROCEDURE bump() LANGUAGE plpgsql AS $$ BEGIN {body} {waits} END $$;"
    lab = deploy(product.write("sql/V1__a.sql", f"CREATE TABLE prices AS SELECT 1 AS n; {procedure}"))
    lab.api.reaches(database.migrate(lab), "completed")
    lab.stop_workers()
    lab = make_lab(blueprint=product.write("sql/V2__bump.sql", "CALL bump();\nCREATE TABLE later ();").path)
    holder = do(connect(database.url))
    do(holder.execute("SELECT pg_advisory_lock(7)"))
    run, worker = database.migrate(lab), lab.spawn_worker()
    until(lambda: database.values(WAITING))
    worker.kill()
    worker.wait()
    do(holder.close())
    lab.end_leases()
    return lab.start_worker(), run


def test_a_procedure_without_a_commit_is_applied_once(make_lab, deploy, product, database):
    lab, run = killed_during_its_call(make_lab, deploy, product, database, "UPDATE prices SET n = n * 100;")

    lab.api.reaches(run, "completed")

    assert database.values("SELECT n FROM prices") == [100]


def test_a_procedure_that_commits_is_not_repeated_until_a_person_has_looked(make_lab, deploy, product, database):
    body = "UPDATE prices SET n = n * 100; COMMIT;"
    lab, run = killed_during_its_call(make_lab, deploy, product, database, body)

    assert "V2__bump.sql, line 1, which commits as it goes" in lab.api.reaches(run, "failed")["error"]
    database.values(lab.api.run(run)["remedy"].partition("To go on after it: ")[2])
    lab.api.reaches(lab.api.act(run, "retry"), "completed")

    assert database.values("SELECT n FROM prices LEFT JOIN later ON true") == [100]


@pytest.mark.parametrize("kind", ["sql", "alembic"])
def test_it_gives_way_to_the_application_and_names_the_session_in_its_way(deploy, product, database, kind):
    def add(number, statement):
        if kind == "sql":
            return product.write(f"sql/V{number}__a.sql", statement)
        product.write("blueprint.toml", f'{BARE}[erp]\ncore = "db"')
        return product.write(f"db/{number}.py", revision(number, f"op.execute({statement!r})"))

    lab = deploy(add(1, "CREATE TABLE t ()"))
    lab.api.reaches(database.migrate(lab), "completed")
    report = do(connect(database.url, application_name="nightly-report"))
    do(report.execute("BEGIN; SELECT FROM t"))
    lab = deploy(add(2, "ALTER TABLE t ADD n int"))

    run = lab.api.reaches(database.migrate(lab), "retrying")

    assert f"session {report.get_server_pid()} (role {database.name}, application “nightly-report”" in run["error"]
    assert "nightly-report" in lab.browser("viewer").get(f"/runs/{run['id']}").text
    assert lab.sql("SELECT due_at - updated_at > interval '20 s' AS pauses FROM runs WHERE due_at > now()")[0]["pauses"]
    do(report.close())
    lab.api.reaches(lab.api.act(run, "retry"), "completed")
    assert database.values("SELECT n FROM t") == []
