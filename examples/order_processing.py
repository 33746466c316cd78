"""A trigger message starts a saga that creates, processes and ships an order over HTTP. One service is flaky."""

import json
from uuid import uuid4

from common import Json, connect, follow, serve, wait_for

orders: dict[str, str] = {}
hiccups = [503, 503]


def shop(path: list[str], body: Json) -> tuple[int, Json]:
    match path:
        case ["orders"]:
            order_id = f"{body['customer']}-{len(orders) + 1}"
            orders[order_id] = "created"
            return 201, {"id": order_id}
        case ["orders", _, "processed"] if hiccups:
            return hiccups.pop(), {"error": "Try again."}
        case ["orders", order_id, state]:
            orders[order_id] = state
            return 200, {}
    return 404, {}


api, streams = connect()
url = serve(shop)
order = url + "/orders/${steps.create.id}"
steps = [
    {"stepName": "create", "kind": "http", "do": {"url": f"{url}/orders"}, "undo": {"url": f"{order}/cancelled"}},
    {"stepName": "process", "kind": "http", "do": {"url": f"{order}/processed"}, "retryDelaySeconds": 0.2},
    {"stepName": "ship", "kind": "http", "do": {"url": f"{order}/shipped"}},
]
definition = {"orchestrationName": "orderProcessing", "triggerTopic": "orders.placed", "steps": steps}
api.post("/api/orchestrations", json=definition).raise_for_status()

saga_id = f"order-{uuid4().hex[:6]}"
message = {"id": saga_id, "stepData": {"create": {"customer": "nora"}, "ship": {"city": "Jeddah"}}}
streams.xadd("orders.placed", {"data": json.dumps(message)})

history = "/api/orchestrations/history?orchName=orderProcessing"
[flow] = wait_for(lambda: [flow for flow in api.get(history).json() if flow["sagaId"] == saga_id])
follow(api, flow["flowId"])
print(f"The order is {orders['nora-1']}.")
