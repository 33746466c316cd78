"""Signed webhooks, in and out, in the Standard Webhooks format."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime

import httpx
from standardwebhooks import Webhook, WebhookVerificationError

from app import http_client
from app.saga.errors import Transient
from app.saga.storage.outgoing import Message

TIMEOUT = 8


def is_signed(secret: str, body: bytes, headers: Mapping[str, str]) -> bool:
    """Also false where the timestamp is more than five minutes off."""
    try:
        Webhook(secret).verify(body, dict(headers), json_parse=False)
    except (WebhookVerificationError, ValueError):
        return False
    return True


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
    url: str = field(repr=False)
    secret: str = field(repr=False)
    event_type: str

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
