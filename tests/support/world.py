"""Looks at Keycloak, PostgreSQL and the mailbox directly, with none of the product's code."""

import json
import re
from email import message_from_bytes, policy
from pathlib import Path
from urllib.parse import quote

import httpx

from tests.support.background import sql
from tests.support.lab import with_database

OWNERS = "business-owners"
_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_NOISE = {
    "secret",
    "tenantry.secretHash",
    "client.secret.creation.time",
    "createdTimestamp",
    "created_at",
    "updated_at",
    "components",
}


class KeycloakAdmin(httpx.Auth):
    def __init__(self, url, login):
        self.url, self.login, self.token = url, login, ""

    def auth_flow(self, request):
        request.headers["authorization"] = f"Bearer {self.token or 'none'}"
        if (yield request).status_code == 401:
            form = {"grant_type": "password", "client_id": "admin-cli"} | self.login
            reply = httpx.post(f"{self.url}/realms/master/protocol/openid-connect/token", data=form, timeout=60)
            self.token = reply.json()["access_token"]
            request.headers["authorization"] = f"Bearer {self.token}"
            yield request


class World:
    def __init__(self, about, cell=None):
        self.main = World(about) if cell else self
        about = about | next((each for each in about.get("cells", ()) if each["name"] == cell), {})
        self.keycloak_url = about.get("keycloak_url") or about["env"]["TENANTRY_KEYCLOAK_URL"]
        self.postgres_url = about.get("superuser_url") or about["env"]["TENANTRY_DATABASE_URL"]
        self.mail_dir = Path(about["mail_dir"])
        auth = KeycloakAdmin(self.keycloak_url, about["keycloak_admin"])
        self.keycloak = httpx.Client(base_url=f"{self.keycloak_url}/admin/", auth=auth, timeout=120)

    def get(self, realm, path="", **params):
        return self.keycloak.get(f"realms/{realm}/{path}".rstrip("/"), params=params).raise_for_status().json()

    def send(self, method, realm, path="", body=None):
        return self.keycloak.request(method, f"realms/{realm}/{path}".rstrip("/"), json=body).raise_for_status()

    def has_realm(self, name):
        return self.keycloak.get(f"realms/{name}").status_code == 200

    def user(self, realm, email):
        found = self.get(realm, "users", email=email, exact=True)
        assert len(found) <= 1
        return found[0] if found else None

    def groups_of(self, realm, user):
        return sorted(group["path"] for group in self.get(realm, f"users/{user['id']}/groups"))

    def add(self, realm, path, body):
        """Returns the new thing's id."""
        return self.send("POST", realm, path, body).headers["location"].rpartition("/")[2]

    def add_user(self, realm, email, *groups, **values):
        return self.add(realm, "users", {"username": email, "email": email, "enabled": True, "groups": groups} | values)

    def group(self, realm, path):
        found = self.keycloak.get(f"realms/{realm}/group-by-path/{quote(path)}")
        return None if found.status_code == 404 else found.raise_for_status().json()

    def change(self, realm, path, **values):
        self.send("PUT", realm, path, self.get(realm, path) | values)

    def roles_of(self, realm, user_id):
        """Those that count, through groups too, without Keycloak's own."""
        names = {role["name"] for role in self.get(realm, f"users/{user_id}/role-mappings/realm/composite")}
        return {name for name in names - {"offline_access", "uma_authorization"} if not name.startswith("default-")}

    def set_password(self, realm, email, password):
        body = {"type": "password", "value": password, "temporary": False}
        self.send("PUT", realm, f"users/{self.user(realm, email)['id']}/reset-password", body)

    def give_tenantry_rights_in(self, realm):
        [rights] = self.get("master", "clients", clientId=f"{realm}-realm")
        [account] = self.get("master", "users", username="service-account-tenantry", exact=True)
        roles = self.get("master", f"clients/{rights['id']}/roles")
        self.send("POST", "master", f"users/{account['id']}/role-mappings/clients/{rights['id']}", roles)

    def change_address(self, realm, email, new, verified):
        account = self.user(realm, email)
        self.send("PUT", realm, f"users/{account['id']}", account | {"email": new, "emailVerified": verified})

    def sql(self, statement, *arguments, database="postgres"):
        return sql(with_database(self.postgres_url, database), statement, *arguments)

    def has_database(self, name):
        return bool(self.sql("SELECT FROM pg_database WHERE datname = $1", name))

    def mails(self):
        paths = sorted((self.mail_dir / "new").iterdir(), key=lambda path: path.stat().st_mtime)
        return [message_from_bytes(path.read_bytes(), policy=policy.default) for path in paths]

    def mail_to(self, address):
        return [mail for mail in self.mails() if mail["X-RcptTo"] == address]

    def realm(self, name):
        export = "partial-export?exportClients=true&exportGroupsAndRoles=true"
        users = [self._whole(name, user) for user in self.get(name, "users", max=5000)]
        exported = self.send("POST", name, export).json()
        for mapper in (each for scope in exported["clientScopes"] for each in scope.get("protocolMappers", ())):
            # Issuing a token writes this into Keycloak's cached copy, where it shows until the realm is loaded anew.
            if mapper["protocolMapper"] == "oidc-group-membership-mapper":
                mapper["config"].pop("multivalued", None)
        return exported | {"users": users, "profile": self.get(name, "users/profile")}

    def database(self, name):
        columns = self.sql(
            "SELECT table_name::text, column_name::text, data_type::text FROM information_schema.columns "
            "WHERE table_schema = 'public'",
            database=name,
        )
        tables = {column["table_name"] for column in columns}
        selects = " UNION ALL ".join(f"SELECT '{t}' AS t, to_jsonb(r) AS row FROM {t} r" for t in tables)
        rows = (
            [{"table": row["t"]} | json.loads(row["row"]) for row in self.sql(selects, database=name)] if tables else []
        )
        return {"columns": columns, "rows": rows}

    def everything_shared(self):
        """What a run that was undone must leave as it found it."""
        return canonical(
            {
                "realms": [realm["realm"] for realm in self.get("", briefRepresentation=True)],
                "owners": self.realm(OWNERS),
                "databases": self.sql("SELECT datname, datacl::text FROM pg_database"),
                "roles": self.sql("SELECT rolname FROM pg_roles"),
            }
        )

    def shape_of(self, tenant):
        """A tenant without its ids and its own names, so that two can be compared."""
        name, email = tenant["subdomain"], tenant["owner_email"]
        shape = {
            "realm": self.realm(name),
            "account": self.main._whole(OWNERS, self.main.user(OWNERS, email)),
            "broker": self.main.get(OWNERS, "clients", clientId=name, search=True),
            "group": self.main.get(OWNERS, "groups", search=name, briefRepresentation=False),
            "database": self.database(tenant["database"]),
        }
        text = _UUID.sub("ID", json.dumps(shape)).replace(email, "EMAIL").replace(name, "NAME")
        return canonical(json.loads(re.sub(r"127\.0\.0\.1:\d+", "HOST", text)), _NOISE)

    def _whole(self, realm, user):
        links = self.get(realm, f"users/{user['id']}/federated-identity")
        return user | {"groups": self.groups_of(realm, user), "links": links}


def canonical(value, without=()):
    if isinstance(value, dict):
        return {key: canonical(each, without) for key, each in value.items() if key not in without}
    if isinstance(value, list):
        return sorted((canonical(each, without) for each in value), key=lambda each: json.dumps(each, sort_keys=True))
    return value


def text_of(mail):
    return mail.get_body(("plain",)).get_content()


def differing(one, other, path=""):
    """Where two values differ, a line for each place."""
    if isinstance(one, list) and isinstance(other, list) and one != other:
        one, other = (_by_name([each for each in a if each not in b]) for a, b in ((one, other), (other, one)))
    if isinstance(one, dict) and isinstance(other, dict):
        keys = sorted(one.keys() | other.keys())
        return [line for key in keys for line in differing(one.get(key), other.get(key), f"{path}/{key}")]
    return [] if one == other else [f"{path}: {one!r:.300} against {other!r:.300}"]


def _by_name(items):
    def name(item):
        return isinstance(item, dict) and next((item[key] for key in ("clientId", "alias", "name") if key in item), "")

    return {
        f"{name(item) or ''}[{number}]": item for number, item in enumerate(sorted(items, key=lambda i: str(name(i))))
    }
