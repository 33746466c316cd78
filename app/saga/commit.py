"""The interface of the transaction in which a step's result is committed."""

from collections.abc import Sequence
from datetime import timedelta
from typing import Protocol
from uuid import UUID

from sqlalchemy.ext.asyncio import AsyncConnection

from app.saga.run import Json, Run


class Commit(Protocol):
    """What a step may do inside its commit. The engine's `Tx` implements it."""

    db: AsyncConnection

    async def lock(self, run_id: UUID) -> Run: ...

    async def publish(
        self, topic: str, payload: Json, run_id: UUID | None = None, delay: timedelta = ..., *, outside: bool = False
    ) -> object: ...

    async def publish_many(self, topic: str, payloads: Sequence[Json], run_id: UUID) -> None: ...
