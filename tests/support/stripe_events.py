"""Stripe's side of its webhook. Stripe's own library signs the events, and Stripe itself is not run."""

import json
import time

import httpx
from stripe import WebhookSignature

from tests.support.client import unique

SECRET = "whsec_not/base64!"
COMPLETED, LATER = "checkout.session.completed", "checkout.session.async_payment_succeeded"
DAY = 86400


def send(lab, event, secret=SECRET, age=0):
    """Returns the reply's result, or the status of a refusal."""
    body, moment = json.dumps(event), int(time.time()) - age
    signatures = (WebhookSignature._compute_signature(f"{moment}.{body}", key) for key in ("whsec_former", secret))
    header = f"t={moment}," + ",".join(f"v1={each}" for each in signatures)
    assert WebhookSignature.verify_header(body, header, secret)
    reply = httpx.post(f"{lab.url}/webhooks/stripe", content=body, headers={"stripe-signature": header}, timeout=60)
    return reply.json().get("result", reply.status_code)


def checkout_event(tenant, event=COMPLETED, **changes):
    session = {"id": "cs_1", "client_reference_id": tenant["checkout_id"], "payment_status": "paid"}
    session |= {"amount_total": 57500, "currency": "sar"} | changes
    return {"id": unique("evt"), "type": event, "data": {"object": session}}


def send_checkout(lab, tenant, event=COMPLETED, secret=SECRET, age=0, **changes):
    return send(lab, checkout_event(tenant, event, **changes), secret, age)


def subscription_event(subscription, status, created, previous=None, **metadata):
    data = {"object": {"id": subscription, "object": "subscription", "status": status, "metadata": metadata}}
    data |= {"previous_attributes": {"status": previous}} if previous else {}
    kind = "deleted" if status == "canceled" else "updated" if previous else "created"
    return {"id": unique("evt"), "type": f"customer.subscription.{kind}", "created": int(created), "data": data}
