"""Runs a worker's loops so that no error ends them. What was cut short stays due, or its lease runs out."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar

import structlog

from app.database.connect import UNREACHABLE
from app.wording import first_line

log = structlog.get_logger()
T = TypeVar("T")


async def repeat(once: Callable[[], Awaitable[None]], pause: float) -> None:
    while True:
        await logged(once())
        await asyncio.sleep(pause)


async def logged(work: Awaitable[T]) -> T | None:
    try:
        return await work
    except UNREACHABLE as error:
        log.warning("database error", cause=first_line(error))
    except Exception:
        log.exception("unexpected error")
    return None
