"""Creates a realm from a representation and a stream of users."""

import json
import re
from collections.abc import AsyncIterable, AsyncIterator, Callable

from app.keycloak.admin import Api
from app.keycloak.copying.contents import drop_masks
from app.keycloak.copying.reading import LOST_CREDENTIALS
from app.keycloak.realm_file.cleaning import objects_in
from app.saga.errors import Permanent
from app.saga.run import Json

Users = Callable[[], AsyncIterable[Json]]

_BATCH = 200  # users in one request, which is one transaction of Keycloak's
_BATCH_BYTES = 4_000_000  # Keycloak refuses a request of 10 MB


async def create(realm: Api, representation: Json, users: Users) -> None:
    """Creates the realm, disabled, with the few users that other parts of it name."""
    body = json.loads(json.dumps(representation)) | {"enabled": False}
    drop_masks(body)
    for organization in body.get("organizations", ()):  # The API cannot add these members later.
        organization["members"] = [each for each in organization["members"] if _needs_the_import(each)]
    named = {each["username"] for one in body.get("organizations", ()) for each in one["members"]}
    for policy in (each for each in objects_in(body.get("clients")) if each.get("type") == "user"):
        named |= set(json.loads(policy.get("config", {}).get("users", "[]")))
    if named:
        early = [_importable(user) async for user in users() if named & {user["username"], user["id"]}]
        body["users"] = [*body.get("users", ()), *early]
    try:
        await realm.admin.root.add("realms", body=body)
    finally:
        realm.forget()


async def add_users(realm: Api, representation: Json, users: Users) -> int:
    """Adds the users that the realm lacks, and returns how many it has. It is safe to repeat."""
    expected = 0
    async for batch in _batches(users()):
        await realm.add("partialImport", body={"ifResourceExists": "SKIP", "users": batch})
        expected += len(batch)
    for organization in representation.get("organizations", ()):
        for member in (each for each in organization["members"] if not _needs_the_import(each)):
            await realm.post("organizations", organization["id"], "members", body=member["id"])
    realm.forget()
    if (found := await realm.get("users", "count")) != expected:
        raise Permanent(f"Realm {realm.name} should have {expected:,} users, and has {found:,} after its import.")
    return expected


def require_not_newer(written_by: str, server: str) -> None:
    """Keycloak only logs a warning for a realm from a newer version, and drops what it does not know."""
    if _minor(written_by) > _minor(server):
        cause = f"The backup is from Keycloak {written_by}, and this server has version {server}."
        raise Permanent(cause, "Upgrade Keycloak, or choose another backup.", action="compensate")


def _minor(version: str) -> list[int]:
    return [int(each) for each in re.findall(r"\d+", version)[:2]]


def _needs_the_import(member: Json) -> bool:
    return bool(member["membershipType"] == "MANAGED" or member.get("groups"))


def _importable(user: Json) -> Json:
    """Someone who had a second factor that the backup lacks must set one up again, and so is never left without."""
    if "otp" in user.get(LOST_CREDENTIALS, ()):
        user = user | {"requiredActions": sorted({*user.get("requiredActions", ()), "CONFIGURE_TOTP"})}
    return {key: value for key, value in user.items() if key != LOST_CREDENTIALS}


async def _batches(users: AsyncIterable[Json]) -> AsyncIterator[list[Json]]:
    batch: list[Json] = []
    size = 0
    async for user in users:
        batch.append(_importable(user))
        size += len(json.dumps(user))
        if len(batch) == _BATCH or size > _BATCH_BYTES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch
