"""Notes every request that this process makes to Keycloak, PostgreSQL and SMTP, and how long it was waited for."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any
from unittest.mock import patch

import asyncpg
from asyncpg.prepared_stmt import PreparedStatement

from app.keycloak.admin import Admin
from app.messaging.smtp import Mailer


@dataclass(frozen=True)
class Call:
    kind: str
    began: float
    ended: float
    arguments: tuple[Any, ...]
    result: Any


_WATCHED = {
    "keycloak": (Admin, "send"),
    "mail": (Mailer, "send"),
    "connect": (asyncpg, "connect"),
    "close": (asyncpg.Connection, "close"),
    "execute": (asyncpg.Connection, "execute"),
    "query": (asyncpg.Connection, "_execute"),
    "prepare": (asyncpg.Connection, "prepare"),
    "fetch": (PreparedStatement, "fetch"),
}


@contextmanager
def recording() -> Iterator[list[Call]]:
    calls: list[Call] = []

    def noted(kind: str, real: Callable[..., Any]) -> Callable[..., Any]:
        async def call(*arguments: Any, **options: Any) -> Any:
            began, result = time.perf_counter(), await real(*arguments, **options)
            calls.append(Call(kind, began, time.perf_counter(), arguments, result))
            return result

        return call

    with ExitStack() as patches:
        for kind, (owner, name) in _WATCHED.items():
            patches.enter_context(patch.object(owner, name, noted(kind, getattr(owner, name))))
        yield calls


def seconds_inside(calls: list[Call]) -> float:
    """Where requests overlap, the time counts once."""
    total = reached = 0.0
    for call in sorted(calls, key=lambda call: call.began):
        total += max(0, call.ended - max(call.began, reached))
        reached = max(reached, call.ended)
    return total
