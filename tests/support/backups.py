"""What the tests of backups, restores and moves have in common. The references are the real tools'."""

import base64
import hashlib
import hmac
import json
import os
import re
import struct
import subprocess
import tempfile
import time
from pathlib import Path
from urllib.parse import urlsplit

from app.local import keycloak_dist
from app.local.postgres import binaries
from tests.support.background import sql
from tests.support.client import an_address
from tests.support.lab import with_database
from tests.support.sign_in import PASSWORD
from tests.support.world import canonical

OTP_SECRET = "a secret of twenty b"
BOTH = ["database", "realm"]
# Keycloak gives these two of its own clients a secret and an attribute when it imports them.
_INTERNAL_CLIENTS = ("broker", "realm-management")


def backups_of(api, tenant):
    return api.get(f"/api/tenants/{tenant['subdomain']}/backups").raise_for_status().json()["items"]


def back_up(api, tenant, **body):
    api.sends("POST", tenant, "backups", **body)
    return backups_of(api, tenant)[0]


def restore(api, tenant, backup, expect=202, **body):
    return api.sends("POST", tenant, "restore", expect, backup=backup["id"], **body)


def dry_run(api, tenant, what, **body):
    reply = api.post(f"/api/tenants/{tenant['subdomain']}/{what}?dry_run=true", json=body)
    assert reply.status_code == 200, reply.text
    return reply.json()


def notes_in(world, tenant):
    return [row["text"] for row in world.sql("SELECT text FROM notes ORDER BY 1", database=tenant["database"])]


def write_note(api, tenant, text):
    url = api.connection(tenant)["database_url"]
    sql(url, "CREATE TABLE IF NOT EXISTS notes (text text)")
    sql(url, "INSERT INTO notes VALUES ($1)", text)


def events_of(lab, tenant):
    rows = lab.sql("SELECT payload::text FROM outbox WHERE topic = 'tenantry.tenants'")
    events = [json.loads(row["payload"]) for row in rows]
    ours = [each for each in events if each["data"]["tenant_id"] == tenant["tenant_id"]]
    return sorted(ours, key=lambda each: each["data"]["revision"])


def leftovers_in(world):
    """The databases, roles and realms that a run makes for its own use."""
    pattern = "^tenantry_(staging|former|dump|trial)_"
    names = "SELECT datname AS name FROM pg_database UNION SELECT rolname FROM pg_roles UNION SELECT name FROM realm"
    return [row["name"] for row in world.sql(names, database="keycloak") if re.match(pattern, row["name"])]


def dump_of(world, database):
    command = [binaries() / "pg_dump", "--dbname", with_database(world.postgres_url, database)]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return [line for line in text.splitlines() if not line.startswith(("\\restrict", "\\unrestrict"))]


def kc_export(world, realm):
    """A realm with its users and all its secrets, as Keycloak's own command reads it from its database."""
    url = urlsplit(world.postgres_url)
    env = os.environ | keycloak_dist.JAVA | {"KC_DB_URL": f"jdbc:postgresql://{url.hostname}:{url.port}/keycloak"}
    env |= {"KC_DB_USERNAME": url.username, "KC_DB_PASSWORD": url.password}
    script = keycloak_dist.cache_folder() / f"keycloak-{keycloak_dist.VERSION}" / "bin" / "kc.sh"
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "realm.json"
        command = [script, "export", "--optimized", "--realm", realm, "--file", file]
        done = subprocess.run(command, env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout[-2000:]
        exported = json.loads(file.read_text())
    for group in (each for organization in exported.get("organizations", ()) for each in organization["groups"]):
        del group["parentId"]  # of a hidden group, which Keycloak creates with each organization
    return canonical(with_defaults_written_out(exported), without=("notBefore",))  # A restore ends every session.


def with_defaults_written_out(realm):
    """Keycloak stores some defaults when it imports a realm, and not when it creates one. They change no behaviour."""
    spans = [f"client{kind}Session{limit}" for kind in ("", "Offline") for limit in ("IdleTimeout", "MaxLifespan")]
    realm["attributes"] = dict.fromkeys(spans, "0") | {"scimApiEnabled": "false"} | realm["attributes"]
    for holder in (*realm["clients"], *realm["clientScopes"]):
        for config in (each["config"] for each in holder.get("protocolMappers", ())):
            if "id.token.claim" in config:
                config.setdefault("userinfo.token.claim", config["id.token.claim"])
    for client in realm["clients"]:
        client["attributes"].setdefault("post.logout.redirect.uris", "+")
        if client["clientId"] in _INTERNAL_CLIENTS:
            client.pop("secret", None)
            client["attributes"] = {"realm_client": client["attributes"]["realm_client"]}
    return realm


def add_clerk(world, realm, *, with_otp=False, **values):
    """Returns the address of a new user, who has the usual password."""
    credentials = [{"type": "password", "value": PASSWORD}]
    if with_otp:
        data = {"subType": "totp", "digits": 6, "period": 30, "algorithm": "HmacSHA1"}
        secret = {"value": OTP_SECRET}
        credentials.append({"type": "otp", "secretData": json.dumps(secret), "credentialData": json.dumps(data)})
    email = an_address()
    world.add_user(
        realm, email, emailVerified=True, firstName="Ada", lastName="Clerk", credentials=credentials, **values
    )
    return email


def sign_in_with_otp(page, world, tenant, email):
    """Signs in to the realm's account page in a browser, and returns the claims of the access token."""
    page.goto(f"{world.keycloak_url}/realms/{tenant['subdomain']}/account/")
    page.locator("#username").fill(email)
    page.locator("#password").fill(PASSWORD)
    page.locator("#kc-login").click()
    page.locator("#otp").fill(_one_time_code())
    with page.expect_response("**/openid-connect/token") as reply:
        page.locator("#kc-login").click()
    return json.loads(base64.urlsafe_b64decode(reply.value.json()["access_token"].split(".")[1] + "=="))


def _one_time_code():
    digest = hmac.digest(OTP_SECRET.encode(), struct.pack(">Q", int(time.time() // 30)), hashlib.sha1)
    return f"{(struct.unpack_from('>I', digest, digest[-1] & 15)[0] & 0x7FFFFFFF) % 10**6:06}"
