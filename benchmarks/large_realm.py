"""The backup and the restore of a realm with 20,000 users, against one with 2,000."""

import base64
import json
import os
from typing import Any

from benchmarks.rig import seconds_of_run, seconds_of_steps, whole_stack
from tests.support.backups import backups_of
from tests.support.stack import Stack
from tests.support.world import World

FEW = int(os.environ.get("USERS", "2000"))
_AT_A_TIME = 250


def measure() -> dict[str, Any]:
    with whole_stack() as stack:
        _seconds_for(stack, _AT_A_TIME)  # which warms Keycloak up
        few, many = _seconds_for(stack, FEW), _seconds_for(stack, 10 * FEW)
    return {"few": few, "many": many} | {f"{name}_ratio": round(many[name] / few[name], 1) for name in few}


def _seconds_for(stack: Stack, count: int) -> dict[str, float]:
    api, world, tenant = stack.client, World(stack.about), stack.client.provision()
    for first in range(0, count, _AT_A_TIME):
        users = [_user(number) for number in range(first, first + _AT_A_TIME)]
        world.send("POST", tenant["subdomain"], "partialImport", {"users": users})
    seconds = {"backup": seconds_of_run(stack, lambda: api.start(tenant, "backups"))}
    wish = {"backup": backups_of(api, tenant)[0]["id"], "parts": ["realm"]}
    seconds["restore"] = seconds_of_run(stack, lambda: api.start(tenant, "restore", **wish))
    assert world.get(tenant["subdomain"], "users/count") == count + 1
    steps = seconds_of_steps(api.run(api.tenant(tenant)))
    print(count, {name: round(each, 1) for name, each in (seconds | steps).items()}, flush=True)
    return {name: round(value, 1) for name, value in seconds.items()}


def _user(number: int) -> dict[str, Any]:
    """Has a group and a stored hash. Hashing 20,000 real passwords would take far longer than what is measured."""
    secret = {name: base64.b64encode(os.urandom(size)).decode() for name, size in (("value", 64), ("salt", 16))}
    data = {"hashIterations": 210_000, "algorithm": "pbkdf2-sha512"}
    password = {"type": "password", "secretData": json.dumps(secret), "credentialData": json.dumps(data)}
    names = {"username": f"user-{number}", "email": f"user-{number}@example.com", "firstName": "A", "lastName": "B"}
    return names | {"enabled": True, "groups": ["/sales"], "credentials": [password]}
