"""Replaces clients' secrets. Keycloak keeps the former one for a time only if the realm has a policy for that."""

from app.keycloak.admin import Api
from app.saga.run import Json

_ROTATION_EXECUTOR = "secret-rotation"


async def regenerate(realm: Api, client: Json) -> None:
    await realm.add("clients", client["id"], "client-secret", body=None)


async def keeps_former(realm: Api, client: Json) -> bool:
    return await realm.find("clients", client["id"], "client-secret", "rotated") is not None


async def invalidate_former(realm: Api, client: Json) -> None:
    await realm.delete("clients", client["id"], "client-secret", "rotated")


async def has_rotation_policy(realm: Api) -> bool:
    """True if an enabled policy has a profile that rotates secrets. Its conditions may still leave a client out."""
    rotating = {
        profile["name"]
        for profile in (await realm.get("client-policies", "profiles")).get("profiles", ())
        if any(each["executor"] == _ROTATION_EXECUTOR for each in profile.get("executors") or ())
    }
    policies = (await realm.get("client-policies", "policies")).get("policies", ())
    return any(each.get("enabled") and rotating & set(each.get("profiles") or ()) for each in policies)
