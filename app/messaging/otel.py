"""Exports one trace for each run. Its id is the run's, so any worker can add to it at any time."""

import os
from collections.abc import Mapping, Sequence
from time import time
from typing import Any
from uuid import UUID

from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import ReadableSpan
from opentelemetry.sdk.trace.export import BatchSpanProcessor
from opentelemetry.sdk.util.instrumentation import InstrumentationScope
from opentelemetry.trace import SpanContext, SpanKind, Status, StatusCode, TraceFlags

from app.saga.calls import Recording
from app.saga.run import Run
from app.saga.status import RunStatus


class Exporter:
    """Exports attempts and runs as OpenTelemetry spans."""

    def __init__(self, secrets: Sequence[str]) -> None:
        self._secrets = secrets
        self._resource = Resource.create({"service.name": os.environ.get("OTEL_SERVICE_NAME") or "tenantry"})
        self._spans = BatchSpanProcessor(OTLPSpanExporter())

    def attempt_ended(self, run: Run, step: str, recording: Recording, error: str | None) -> None:
        about = {
            "tenantry.run": str(run.id),
            "tenantry.saga": run.saga,
            "tenantry.action": str(run.steps[step].direction),
        }
        self._export(run, step, (recording.span_id, _span_of(run.id)), (recording.began, time()), about, error)
        for call in recording.calls:
            shown, times = call.as_json(self._secrets), (call.began, call.ended or time())
            about = {"tenantry.system": call.system, "tenantry.status": str(call.status or "no answer")}
            ids = (call.span_id, recording.span_id)
            self._export(run, shown["request"], ids, times, about, shown["reply"], SpanKind.CLIENT)

    def run_ended(self, run: Run) -> None:
        about = {"tenantry.run": str(run.id), "tenantry.subject": run.subject, "tenantry.status": str(run.status)}
        times = (run.created_at.timestamp(), (run.finished_at or run.as_of).timestamp())
        error = None if run.status is RunStatus.COMPLETED else run.problem.cause if run.problem else str(run.status)
        parent = _span_of(run.parent_id) if run.parent_id else None
        self._export(run, run.saga, (_span_of(run.id), parent), times, about, error)

    def close(self) -> None:
        self._spans.shutdown()  # type: ignore[no-untyped-call]

    def _export(
        self,
        run: Run,
        name: str,
        ids: tuple[str, str | None],  # its own, and its parent's
        times: tuple[float, float],
        attributes: Mapping[str, Any],
        error: str | None,
        kind: SpanKind = SpanKind.INTERNAL,
    ) -> None:
        trace_id, sampled = (run.parent_id or run.id).int, TraceFlags(TraceFlags.SAMPLED)
        own, parent = (SpanContext(trace_id, int(each, 16), False, sampled) if each else None for each in ids)
        span = ReadableSpan(
            name,
            own,
            parent,
            self._resource,
            attributes,
            kind=kind,
            status=Status(StatusCode.ERROR, error) if error else Status(),
            start_time=int(times[0] * 1e9),
            end_time=int(times[1] * 1e9),
            instrumentation_scope=InstrumentationScope("tenantry"),
        )
        self._spans.on_end(span)


def _span_of(run_id: UUID) -> str:
    return run_id.hex[16:]
