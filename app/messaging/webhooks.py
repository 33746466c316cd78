"""Signed webhooks, in and out, in the Standard Webhooks format."""

import hmac
import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from time import time

import httpx
from standardwebhooks import Webhook, WebhookVerificationError

from app import http_client
from app.saga.errors import Transient
from app.saga.storage.outgoing import Message

TIMEOUT = 8


def is_signed(secret: str, body: bytes, headers: Mapping[str, str]) -> bool:
    """True if the signature is valid and the timestamp is at most five minutes off."""
    try:
        Webhook(secret).verify(body, dict(headers), json_parse=False)
    except (WebhookVerificationError, ValueError):
        return False
    return True


def is_signed_by_stripe(secret: str, body: bytes, header: str) -> bool:
    """True if Stripe's signature is valid and recent.

    The header is `t=…,v1=…`, with a `v1` for each secret while one is being replaced.
    """
    pairs = [each.strip().partition("=")[::2] for each in header.split(",")]
    timestamp = dict(pairs).get("t", "")
    if not (
        timestamp.isascii() and timestamp.isdecimal() and len(timestamp) < 15 and abs(time() - int(timestamp)) <= 300
    ):
        return False
    expected = hmac.new(secret.encode(), f"{timestamp}.".encode() + body, "sha256").hexdigest().encode()
    return any(hmac.compare_digest(expected, value.encode()) for name, value in pairs if name == "v1")


def signed_headers(secret: str, message_id: str, body: str) -> dict[str, str]:
    now = datetime.now(UTC)
    return {
        "content-type": "application/json",
        "webhook-id": message_id,
        "webhook-timestamp": str(int(now.timestamp())),
        "webhook-signature": Webhook(secret).sign(message_id, now, body),
    }


@dataclass(frozen=True)
class Endpoint:
    """The receiver of outgoing webhooks."""

    url: str = field(repr=False)
    secret: str = field(repr=False)
    event_type: str

    async def deliver_cloud_event(self, message: Message) -> None:
        event = message.payload
        await replace(self, event_type=event["type"]).deliver(replace(message, payload=event["data"]))

    async def deliver(self, message: Message) -> None:
        body = json.dumps({"type": self.event_type, "data": message.payload})
        try:
            async with http_client.client(timeout=TIMEOUT) as http:
                headers = signed_headers(self.secret, message.id, body)
                response = await http.post(self.url, content=body, headers=headers)
        except httpx.HTTPError as error:
            raise Transient(f"The webhook's receiver did not answer ({type(error).__name__}).") from error
        if not response.is_success:
            raise Transient(f"The webhook's receiver answered {response.status_code}.")
