"""MassTransit's envelope, and the names that it gives to exchanges on RabbitMQ."""

from datetime import UTC, datetime

from app.saga.run import Json

CONTENT_TYPE = "application/vnd.masstransit+json"


def exchange_of(namespace: str, type_name: str) -> str:
    return f"{namespace}:{type_name}"


def wrapped(message_id: str, namespace: str, type_name: str, message: Json) -> Json:
    return {
        "messageId": message_id,
        "conversationId": message_id,
        "messageType": [f"urn:message:{exchange_of(namespace, type_name)}"],
        "message": message,
        "sentTime": datetime.now(UTC).isoformat(),
        "headers": {},
    }


def unwrapped(payload: Json) -> Json:
    """Returns what is in the envelope, or the payload itself if it has none."""
    inside = payload.get("message")
    return inside if "messageType" in payload and isinstance(inside, dict) else payload
