"""The payment provider's side of the webhook."""

import json
from datetime import UTC, datetime

import httpx
from standardwebhooks import Webhook


def notify(lab, notice, message_id="msg_1", secret=None, at=None):
    body, at = json.dumps(notice), at or datetime.now(UTC)
    signature = Webhook(secret or lab.settings.payment_webhook_secret).sign(message_id, at, body)
    headers = {"webhook-id": message_id, "webhook-timestamp": str(int(at.timestamp())), "webhook-signature": signature}
    return httpx.post(f"{lab.url}/webhooks/payment", content=body, headers=headers, timeout=60)


def pay(lab, tenant, event="payment.succeeded", message_id="msg_1", secret=None, at=None, **changes):
    data = {name: tenant[name] for name in ("checkout_id", "amount", "currency")} | changes
    return notify(lab, {"data": data} | ({"type": event} if event else {}), message_id, secret, at)
