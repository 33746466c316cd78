"""Messages as other systems write them: in an envelope or none, and with names in any letter case."""

import base64
from collections.abc import Iterable
from typing import Any

from pydantic import BaseModel, ConfigDict, model_validator
from pydantic.alias_generators import to_camel

from app.messaging import masstransit
from app.saga.errors import Invalid
from app.saga.run import Json
from app.saga.storage.json_limits import parse_object, storable


def is_cloud_event(message: Json) -> bool:
    return "specversion" in message and not {"data", "data_base64"}.isdisjoint(message)


def unwrapped(message: Json) -> Json:
    """Returns what is in a CloudEvent or in MassTransit's envelope, or the message itself if it has neither."""
    return data_of(message) if is_cloud_event(message) else masstransit.unwrapped(message)


def data_of(event: Json) -> Json:
    """Returns a CloudEvent's data as an object.

    Dapr sends JSON as a string, or in base64, where the publisher gave another content type.
    """
    data = event.get("data")
    if isinstance(event.get("data_base64"), str):
        try:
            data = base64.b64decode(event["data_base64"])
        except ValueError:
            raise Invalid({"data_base64": "Is not base64."}) from None
    if isinstance(data, str | bytes):
        data = storable(parse_object(data, "data"), "data")
    if not isinstance(data, dict):
        raise Invalid({"data": "Must be an object."})
    return data


def spelled_as(names: Iterable[str], given: Json) -> Json:
    """Gives these names to the keys that differ from them only in letter case and underscores."""
    known = {_plain(name): name for name in names}
    exact = {key: value for key, value in given.items() if key in known.values()}
    return {known.get(_plain(key), key): value for key, value in given.items()} | exact


class AnyCase(BaseModel):
    """A model that is written in camelCase, and read in any letter case."""

    model_config = ConfigDict(alias_generator=to_camel, populate_by_name=True)

    @model_validator(mode="before")
    @classmethod
    def _as_we_spell_it(cls, given: Any) -> Any:
        return spelled_as(map(to_camel, cls.model_fields), cls._content(given)) if isinstance(given, dict) else given

    @classmethod
    def _content(cls, given: Json) -> Json:
        return given


class Enveloped(AnyCase):
    """A model of a whole message, which may come in an envelope."""

    @classmethod
    def _content(cls, given: Json) -> Json:
        return unwrapped(given)


def _plain(name: str) -> str:
    return str(name).lower().replace("_", "")
