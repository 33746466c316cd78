"""Message brokers, behind one small interface."""

from importlib import import_module
from urllib.parse import urlsplit

from app.messaging.brokers.base import Broker
from app.settings import ConfigError

_MODULES = {
    "redis": "streams",
    "rediss": "streams",
    "amqp": "rabbitmq",
    "amqps": "rabbitmq",
    "kafka": "kafka",
    "kafkas": "kafka",
}


def broker_at(url: str) -> Broker:
    """Returns the broker for a URL. It connects when it is first used."""
    name = _MODULES[urlsplit(url).scheme]
    try:
        broker: Broker = import_module(f"{__name__}.{name}").Connection(url)
    except ModuleNotFoundError:
        raise ConfigError(f"TENANTRY_BROKER_URL needs Tenantry installed with its extra `{name}`.") from None
    return broker
