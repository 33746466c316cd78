"""The removal of what a test has left on the shared servers. Things are known by their ids, so a rename hides none."""

from contextlib import contextmanager

from app.database.connect import quoted
from tests.support.background import sql
from tests.support.world import OWNERS

_IN_POSTGRES = """
SELECT 'database' AS kind, oid::text AS id, datname::text AS name FROM pg_database
UNION ALL SELECT 'role', oid::text, rolname FROM pg_roles
"""
# Keycloak's own tables answer in one query what its API would in four requests. A kind is also a path in that API.
_IN_KEYCLOAK = f"""
WITH owners AS (SELECT id FROM realm WHERE name = '{OWNERS}')
SELECT 'realms' AS kind, id, name FROM realm
UNION ALL SELECT 'clients', id, client_id FROM client WHERE realm_id IN (TABLE owners)
UNION ALL SELECT 'groups', id, name FROM keycloak_group WHERE realm_id IN (TABLE owners) AND trim(parent_group) = ''
UNION ALL SELECT 'users', id, email FROM user_entity
    WHERE realm_id IN (TABLE owners) AND service_account_client_link IS NULL
"""


@contextmanager
def tidying_postgres(url):
    """A block after which the databases and roles that were made in it are dropped."""
    before = sql(url, _IN_POSTGRES)
    yield
    _drop(url, _new(sql(url, _IN_POSTGRES), before))


@contextmanager
def tidying_stack(stack, world):
    """A block after which its new realms, databases and roles, and its additions to the owners' realm, are deleted.

    The tenants of the stack's own Tenantry are spared, because its worker goes on looking after them. A test that
    orders one deletes it through the API.
    """

    def present():
        return world.sql(f"{_IN_KEYCLOAK} UNION ALL {_IN_POSTGRES}", database="keycloak")

    before = present()
    yield
    if new := _new(present(), before):
        spared = _names_of_own_tenants(stack)
        new = [each for each in new if each["name"] not in spared]
        for each in new:
            if each["kind"] == "realms":
                world.send("DELETE", each["name"])
            elif each["kind"] in ("clients", "groups", "users"):
                world.send("DELETE", OWNERS, f"{each['kind']}/{each['id']}")
        _drop(world.postgres_url, new)


def _new(now, before):
    known = {(each["kind"], each["id"]) for each in before}
    return [each for each in now if (each["kind"], each["id"]) not in known]


def _names_of_own_tenants(stack):
    tenants = stack.client.get("/api/tenants").raise_for_status().json()["items"]
    return {
        name
        for each in tenants
        for name in (each["realm"], f"{each['realm']}-broker", each["database"], each["owner_email"])
        if name
    }


def _drop(url, things):
    for database in (each["name"] for each in things if each["kind"] == "database"):
        sql(url, f"DROP DATABASE {quoted(database)} WITH (FORCE)")
    if roles := ", ".join(quoted(each["name"]) for each in things if each["kind"] == "role"):
        sql(url, f"DROP OWNED BY {roles}")  # This takes back their rights in the databases that stay.
        sql(url, f"DROP ROLE {roles}")
