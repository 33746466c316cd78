"""A migration loses no user's rows, and what it cannot do, its dry run says."""

import asyncpg
import pytest

from app.erp.server import explained
from app.local.mailbox import NO_SUCH_DOMAIN
from app.saga.errors import Permanent
from tests.support.background import do
from tests.support.client import unique
from tests.support.faults import Fails, Gate
from tests.support.lab import with_database
from tests.support.sign_in import PASSWORD, sign_in

TABLES = """
CREATE TABLE companies (id int PRIMARY KEY, name_en text, name_ar text);
CREATE TABLE branches (id int PRIMARY KEY, company_id int, name_en text, name_ar text);
CREATE TABLE users (
    id int PRIMARY KEY, identity_id text UNIQUE, name text, email text, company_id int, branch_id int,
    is_admin bool, is_active bool);
INSERT INTO companies VALUES (1, 'Najd', NULL);
INSERT INTO branches VALUES (1, 1, 'Riyadh', NULL);
INSERT INTO users
SELECT n, upper(gen_random_uuid()::text), 'User ' || n, gen_random_uuid() || '@example.com', 1, 1, n = 1, true
FROM generate_series(0, 9) n;
"""
ORDERS = """
CREATE TABLE orders (
    id serial, created_by uuid, updated_by text, "Approved By" text REFERENCES users (identity_id), seen_by uuid);
INSERT INTO orders (created_by, updated_by, "Approved By", seen_by)
SELECT identity_id::uuid, '{' || identity_id || '}', identity_id, identity_id::uuid FROM users;
"""


def legacy(lab, script=""):
    async def build():
        database = await asyncpg.connect(with_database(lab.settings.database_url, name))
        await database.execute(TABLES + script)
        await database.close()

    name = unique("old").replace("-", "_")
    lab.sql(f"CREATE DATABASE {name}")
    do(build())
    return {"subdomain": name.replace("_", "-"), "database": name}


def dry_run(lab, wish):
    return lab.api.post("/api/tenants/migrate?dry_run=true", json=wish).raise_for_status().json()


def migrate(lab, wish):
    return lab.api.post("/api/tenants/migrate", json=wish).raise_for_status().json()


def test_every_spelling_and_every_foreign_key_is_rewritten_and_put_back(lab, world):
    wish = legacy(lab, ORDERS)
    before = world.database(wish["database"])
    assert dry_run(lab, wish)["left"] == ["orders.seen_by"]
    assert world.database(wish["database"]) == before
    lab.inject("migrate-tenant/Completed", Fails())

    run = lab.api.reaches(migrate(lab, wish), "failed")

    authors = (
        'SELECT created_by::text AS id FROM orders WHERE updated_by = created_by::text AND updated_by = "Approved By"'
    )
    accounts = sorted(user["id"] for user in world.get(wish["subdomain"], "users"))
    assert sorted(row["id"] for row in world.sql(authors, database=wish["database"])) == accounts
    assert lab.sql("SELECT state ->> 'references' AS counted FROM runs") == [{"counted": "40"}]
    lab.api.reaches(lab.api.act(run, "compensate"), "compensated")
    assert sorted(map(str, world.database(wish["database"])["rows"])) == sorted(map(str, before["rows"]))


@pytest.mark.parametrize(
    ("script", "says"),
    [
        ("ALTER TABLE orders ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY", "Row security hides rows of orders"),
        ("ALTER TABLE users ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY", "Row security hides rows of users"),
        ("ALTER TABLE orders ADD CHECK (updated_by LIKE '{%')", "violates check constraint"),
        ("CREATE RULE frozen AS ON UPDATE TO orders DO INSTEAD NOTHING", "rules are not supported"),
        ("INSERT INTO users (id, identity_id) SELECT 10, lower(identity_id) FROM users LIMIT 1", "Several users"),
    ],
)
def test_what_the_run_could_not_do_the_dry_run_says(make_lab, script, says):
    lab = make_lab()
    wish = legacy(lab, ORDERS + script)

    assert says in dry_run(lab, wish)["obstacles"][0]
    assert says in lab.api.post("/api/tenants/migrate", json=wish).json()["errors"]["database"]


def test_it_cannot_complete_if_a_user_is_named_less_often_afterwards(lab, world):
    wish = legacy(lab, ORDERS)
    gate = lab.inject("migrate-tenant/RewriteErpIdentities", Gate(), first=True)
    run = migrate(lab, wish)
    assert gate.reached.wait(60)
    for statement in ('UPDATE orders SET "Approved By" = NULL', "UPDATE users SET identity_id = 'moved' WHERE id = 3"):
        world.sql(statement, database=wish["database"])

    gate.opened.set()

    assert lab.api.reaches(run, "failed")["error"] == "The database does not know these users by their new ids: 3."


def test_a_drivers_error_is_no_outage():
    with pytest.raises(Permanent, match="expects 1 argument"), explained():
        raise asyncpg.InterfaceError("the server expects 1 argument for this query, 2 were passed")


def test_invitations_stop_at_a_realm_that_was_renamed(lab, world):
    wish, moved = legacy(lab, ""), unique()
    lab.api.reaches(migrate(lab, wish), "completed")
    users = world.sql("SELECT email FROM users", database=wish["database"])
    world.send("PUT", wish["subdomain"], body={"realm": moved})

    run = lab.api.reaches(lab.api.start(wish, "invite"), "failed")
    assert "Keycloak has no realm named" in run["error"]
    world.send("PUT", moved, body={"realm": wish["subdomain"]})
    lab.api.reaches(lab.api.act(run, "retry"), "completed")

    assert [len(world.mail_to(user["email"])) for user in users] == [1] * 10


def test_refused_addresses_hold_up_no_invitation_and_a_lost_realms_people_are_listed(lab, world):
    wish = legacy(lab, f"UPDATE users SET email = 'user' || id || '@{NO_SUCH_DOMAIN}' WHERE id < 4")  # and no authors
    name = wish["subdomain"]
    lab.api.reaches(migrate(lab, wish), "completed")
    users = world.sql("SELECT email, identity_id FROM users ORDER BY id", database=wish["database"])

    [note] = lab.api.reaches(lab.api.start(wish, "invite"), "completed")["notes"]

    assert [len(world.mail_to(user["email"])) for user in users] == [0] * 4 + [1] * 6
    assert [user["email"] in note for user in users] == [True] * 4 + [False] * 6

    world.send("DELETE", name, f"users/{users[9]['identity_id']}")
    assert lab.api.drift(wish) == []
    world.send("DELETE", name)
    assert f"Group /Najd/Riyadh in realm {name} is missing." in [each["sentence"] for each in lab.api.drift(wish)]
    lab.api.repair(wish, recreate=True)
    [lost] = lab.api.drift(wish)
    assert (lost["kind"], lost["sentence"].startswith("10 migrated accounts")) == ("access", True)
    assert world.get(name, "users") == []

    lab.api.repair(wish, restore_access=True)
    world.set_password(name, users[1]["email"], PASSWORD)
    claims = sign_in(world, wish, users[1]["email"], hint="")
    assert (claims["sub"], sorted(claims["groups"])) == (users[1]["identity_id"], ["/Najd", "/Najd/Riyadh", "/admin"])
    assert lab.api.drift(wish) == []


def test_a_company_keeps_the_slash_in_its_name(make_lab):
    lab = make_lab()
    wish = legacy(lab, "UPDATE companies SET name_en = 'Trading A/S';")

    lab.api.post("/api/tenants/migrate", json=wish).raise_for_status()

    assert lab.api.tenant(wish)["company_name_en"] == "Trading A/S"
