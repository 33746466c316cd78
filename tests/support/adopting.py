"""Does as the commands of an adoption's dry run say."""

import shlex


def grant_rights(lab, world, wish):
    for obstacle in lab.api.post("/api/tenants/adopt?dry_run=true", json=wish).json()["obstacles"]:
        if obstacle["command"].startswith("GRANT"):
            world.sql(obstacle["command"])
        elif words := shlex.split(obstacle["command"]):
            given = list(zip(words[2::2], words[3::2], strict=True))
            [account] = world.get("master", "users", username=dict(given)["--uusername"], exact=True)
            [client] = world.get("master", "clients", clientId=dict(given)["--cclientid"])
            roles = [world.get("master", f"clients/{client['id']}/roles/{v}") for k, v in given if k == "--rolename"]
            world.send("POST", "master", f"users/{account['id']}/role-mappings/clients/{client['id']}", roles)
