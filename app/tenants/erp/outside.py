"""Hands provision-erp to the company's own service, through the two events on the broker."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from app.messaging import masstransit
from app.messaging.bus import Bus
from app.saga.delivery import message_log
from app.saga.storage.outgoing import Message
from app.tenants.erp_events import SeedingCompleted, SubdomainCreated


@dataclass(frozen=True)
class ExternalErp:
    """The link, through the broker, to the company's own ERP service."""

    bus: Bus
    namespace: str | None  # of the events' .NET types, if the service uses MassTransit
    has_exchanges: bool

    @property
    def answer_topic(self) -> str:
        return self._topic(SeedingCompleted.name, SeedingCompleted.topic)

    async def send(self, message: Message) -> None:
        if self.namespace is None:
            await self.bus.send(message)
            return
        type_name = SubdomainCreated.name if message.topic == SubdomainCreated.topic else message.topic
        envelope = masstransit.wrapped(message.id, self.namespace, type_name, message.payload)
        wrapped = replace(message, topic=self._topic(type_name, message.topic), payload=envelope)
        await self.bus.declare(self.answer_topic)  # MassTransit drops what no queue is bound for
        await self.bus.send(wrapped, message.topic, masstransit.CONTENT_TYPE)

    def _topic(self, type_name: str, plain: str) -> str:
        return masstransit.exchange_of(self.namespace, type_name) if self.namespace and self.has_exchanges else plain


@dataclass(frozen=True)
class ReportedStep:
    """A step that the outside ERP service has reported."""

    name: str
    status: str
    error: str


def reported_steps(of_run: Sequence[message_log.Entry]) -> list[ReportedStep]:
    """Returns the steps in the `stepDetailsJson` of the service's latest answer, as far as it can be read."""
    answers = [entry for entry in of_run if not entry.sent and entry.topic.endswith(SeedingCompleted.name)]
    with suppress(ValueError, TypeError, AttributeError, IndexError, RecursionError):
        answer = SeedingCompleted.model_validate(json.loads(answers[-1].body))
        return [
            _step({key.lower(): value for key, value in each.items()})
            for each in json.loads(answer.step_details_json or "")[:100]
        ]
    return []


def _step(detail: dict[str, Any]) -> ReportedStep:
    error, said = str(detail.get("errormessage") or ""), str(detail.get("status", "")).lower()
    failed = detail.get("success") is False or "fail" in said or bool(error)
    status = "failed" if failed else said if said in ("pending", "skipped") else "succeeded"
    return ReportedStep(str(detail.get("stepname") or detail.get("name") or "A step"), status, error)
