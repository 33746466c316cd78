"""Reserves stock, waits for payment and confirms. Too little stock cancels the order. The definition is TOML."""

from uuid import uuid4

from common import Json, connect, follow, serve

DEFINITION = """
orchestrationName = "orderFulfilment"

[[steps]]
stepName = "place"
kind = "http"
do.url = "SHOP/orders/${sagaId}/placed"
undo.url = "SHOP/orders/${sagaId}/cancelled"

[[steps]]
stepName = "reserve"
kind = "http"
do.url = "SHOP/stock/${sagaId}/reserve"
undo.url = "SHOP/stock/${sagaId}/release"

[[steps]]
stepName = "payment"
kind = "signal"
timeoutSeconds = 900

[[steps]]
stepName = "confirm"
kind = "http"
do = { url = "SHOP/orders/${sagaId}/confirmed", body = { receipt = "${steps.payment.receipt}" } }
"""

ON_HAND = 5
orders: dict[str, str] = {}
reserved: dict[str, int] = {}


def shop(path: list[str], body: Json) -> tuple[int, Json]:
    match path:
        case ["orders", order_id, state]:
            orders[order_id] = state
        case ["stock", order_id, "reserve"]:
            if sum(reserved.values()) + body["quantity"] > ON_HAND:
                return 409, {"error": "Too little stock."}
            reserved[order_id] = body["quantity"]
        case ["stock", order_id, "release"]:
            reserved.pop(order_id, None)
    return 200, {}


def start(saga_id: str, quantity: int) -> Json:
    request = {"orchestrationName": "orderFulfilment", "sagaId": saga_id, "payload": {"quantity": quantity}}
    return api.post("/api/orchestrations/execute", json=request).raise_for_status().json()


api, _ = connect()
api.post("/api/orchestrations", content=DEFINITION.replace("SHOP", serve(shop))).raise_for_status()

first = f"order-{uuid4().hex[:6]}"
flow_id = start(first, quantity=2)["flowId"]
print(f"A second start: isNew = {start(first, quantity=2)['isNew']}")
api.post(f"/api/runs/{flow_id}/signals/payment", json={"receipt": "R-1"}).raise_for_status()
follow(api, flow_id)

follow(api, start(f"order-{uuid4().hex[:6]}", quantity=4)["flowId"])
print(f"Orders: {list(orders.values())}. Stock: {ON_HAND - sum(reserved.values())}.")
