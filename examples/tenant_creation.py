"""DO/UNDO workers on Redis Streams, with a parallel group and a legacy worker. The second tenant is undone."""

import json
import threading

from common import Json, connect, follow

STEPS = [
    {"stepName": "createRealm", "seq": 1, "maxRetries": 3},
    {"stepName": "createDns", "seq": 2, "legacy": True},
    {"stepName": "createBilling", "seq": 2, "maxRetries": 1},
    {"stepName": "notify", "seq": 3},
]
made: set[tuple[str, str]] = set()


def work(command: Json, is_legacy: bool) -> Json:
    headers, tenant = command["headers"], command["payload"]["tenant"]
    reply = {"flowId": headers["flowId"], "stepName": headers["stepName"], "status": True}
    if headers["action"] == "UNDO":
        made.discard((tenant, headers["stepName"]))
    elif (tenant, headers["stepName"]) == ("broke", "createBilling"):
        reply |= {"status": False, "errorMessage": "The card was declined."}
    else:
        made.add((tenant, headers["stepName"]))
    return {"headers": reply if is_legacy else reply | {"action": headers["action"]}, "payload": {}}


def listen(positions: dict[bytes, bytes]) -> None:
    """Answers the commands on these topics. A real worker would read in a consumer group, and acknowledge."""
    while True:
        for topic, entries in streams.xread(positions, block=1000):
            for entry_id, fields in entries:
                positions[topic] = entry_id
                reply = work(json.loads(fields[b"data"]), is_legacy=not topic.endswith((b".do", b".undo")))
                streams.xadd("orchestrator.response.result", {"data": json.dumps(reply)})


api, streams = connect()
api.post("/api/orchestrations", json={"orchestrationName": "tenantCreation", "steps": STEPS}).raise_for_status()
topics = streams.keys("orchestrator.tenantCreation.*")  # registering has created them
now = {topic: streams.xinfo_stream(topic)["last-generated-id"] for topic in topics}
threading.Thread(target=listen, args=[now], daemon=True).start()

for name in ("acme", "broke"):
    request = {"orchestrationName": "tenantCreation", "payload": {"tenant": name}}
    follow(api, api.post("/api/orchestrations/execute", json=request).json()["flowId"])
print(f"What exists: {', '.join(sorted({tenant for tenant, _ in made}))}.")
