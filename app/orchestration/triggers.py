"""What a message on a saga's trigger topic asks for."""

from dataclasses import dataclass

from pydantic import BaseModel, Field

from app.messaging import envelopes
from app.saga.errors import Invalid
from app.saga.run import Json


class Start(BaseModel):
    """The fields of a trigger message that Tenantry reads."""

    id: str | int = Field(union_mode="left_to_right")
    stepData: Json | None = None


@dataclass(frozen=True)
class Trigger:
    """A request to start a run."""

    saga_id: str
    payload: Json
    unused: list[str]  # keys beside `stepData`, which no step gets


def read(message: Json) -> Trigger:
    """Reads a trigger message.

    A CloudEvent's own id differs for each publication, so it counts only where its data has none.
    """
    content = envelopes.unwrapped(message)
    given = envelopes.spelled_as(Start.model_fields, content)
    own_id = {"id": message["id"]} if envelopes.is_cloud_event(message) and "id" in message else {}
    start = Start.model_validate(own_id | given)
    if not 0 < len(str(start.id).strip()) <= 200:
        raise Invalid({"id": "Must have 1 to 200 characters."})
    if start.stepData is None:
        return Trigger(str(start.id), content, [])
    return Trigger(str(start.id), {"stepData": start.stepData}, [key for key in given if key not in Start.model_fields])
