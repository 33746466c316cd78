"""A customer from before Tenantry, and the rights that its adoption needs."""

import shlex

from tests.support.background import sql
from tests.support.client import an_address, unique
from tests.support.lab import with_database
from tests.support.products import ATLAS
from tests.support.world import canonical


class Existing:
    def __init__(self, world):
        self.world, self.name, self.owner = world, unique(), an_address()
        self.database = self.name.replace("-", "_")
        clients = [
            {"clientId": "atlas-api", "secret": "their secret", "serviceAccountsEnabled": True},
            {"clientId": "own"},
        ]
        provider = {"alias": "corporate", "providerId": "oidc", "config": {"clientSecret": "theirs", "clientId": "x"}}
        realm = {"realm": self.name, "enabled": True, "clients": clients, "identityProviders": [provider]}
        world.send("POST", "", body=realm | {"roles": {"realm": [{"name": "admin"}]}, "attributes": {"own": "1"}})
        world.add_user(self.name, self.owner, emailVerified=True)
        world.sql(f"CREATE ROLE {self.database} LOGIN PASSWORD 'theirs'")
        world.sql(f"CREATE DATABASE {self.database} OWNER {self.database}")
        self.url = with_database(world.postgres_url, self.database, username=self.database, password="theirs")
        for statement in (ATLAS / "migrations" / "V1__deliveries.sql").read_text().split(";")[:-1]:
            sql(self.url, statement)
        self.wish = {"subdomain": self.name, "company_name_en": "Old", "database": self.database, "migrated_to": "1"}

    def grant(self, lab):
        grant_rights(lab, self.world, self.wish)
        return self

    def as_it_is(self):
        roles = self.world.sql("SELECT rolname, rolpassword FROM pg_authid ORDER BY 1")
        schemas = sql(self.url, "SELECT nspname FROM pg_namespace ORDER BY 1")
        return {"realm": canonical(self.world.realm(self.name)), "roles": roles, "schemas": schemas}


def grant_rights(lab, world, wish):
    """Does as the commands of an adoption's dry run say."""
    for obstacle in lab.api.post("/api/tenants/adopt?dry_run=true", json=wish).json()["obstacles"]:
        if obstacle["command"].startswith("GRANT"):
            world.sql(obstacle["command"])
        elif words := shlex.split(obstacle["command"]):
            given = list(zip(words[2::2], words[3::2], strict=True))
            [account] = world.get("master", "users", username=dict(given)["--uusername"], exact=True)
            [client] = world.get("master", "clients", clientId=dict(given)["--cclientid"])
            roles = [world.get("master", f"clients/{client['id']}/roles/{v}") for k, v in given if k == "--rolename"]
            world.send("POST", "master", f"users/{account['id']}/role-mappings/clients/{client['id']}", roles)
