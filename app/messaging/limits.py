"""Concurrency limits: how many steps may call one dependency at a time, over all workers.

The count is in Redis. It protects a server and decides nothing, so while Redis is away each worker keeps the
limit by itself.
"""

import asyncio
from bisect import insort
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from datetime import datetime
from uuid import uuid4

from redis.asyncio import Redis
from redis.exceptions import RedisError

HELD_FOR = 8  # seconds without a renewal, after which a dead worker's slot is free again
ASK_EVERY = 0.05

_TAKE = """
local now = redis.call('TIME')[1]
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now)
if not redis.call('ZSCORE', KEYS[1], ARGV[1]) and redis.call('ZCARD', KEYS[1]) >= tonumber(ARGV[2]) then return 0 end
redis.call('ZADD', KEYS[1], now + ARGV[3], ARGV[1])
return 1
"""


class PrioritySemaphore:
    """A semaphore that admits the oldest run first.

    In order of arrival, a burst of runs would move in lockstep: all would end late, and load one server at a time.
    """

    def __init__(self, places: int) -> None:
        self._free = places
        self._waiting: list[tuple[datetime, asyncio.Event]] = []

    @asynccontextmanager
    async def slot(self, since: datetime) -> AsyncIterator[None]:
        admitted = asyncio.Event()
        insort(self._waiting, (since, admitted), key=lambda waiter: waiter[0])
        try:
            self._admit()
            await admitted.wait()
            yield
        finally:
            if admitted.is_set():
                self._free += 1
                self._admit()
            else:
                self._waiting.remove((since, admitted))

    def _admit(self) -> None:
        while self._free and self._waiting:
            self._free -= 1
            self._waiting.pop(0)[1].set()


class ConcurrencyLimits:
    """Hands out the concurrency slots of each dependency."""

    def __init__(self, redis: Redis, limits: Mapping[str, int]) -> None:
        self._redis = redis
        self._limits = limits
        self._take_script = redis.register_script(_TAKE)
        self._semaphores = {name: PrioritySemaphore(limit) for name, limit in limits.items()}

    @asynccontextmanager
    async def slot(self, dependency: str, since: datetime) -> AsyncIterator[None]:
        key, ticket, limit = f"tenantry:places:{dependency}", uuid4().hex, self._limits[dependency]
        done = asyncio.Event()

        async def take() -> bool:
            with suppress(RedisError, OSError):
                return bool(await self._take_script([key], [ticket, limit, HELD_FOR]))
            return True

        async def renew() -> None:
            while not done.is_set():
                await asyncio.sleep(HELD_FOR / 4)
                await take()

        async with self._semaphores[dependency].slot(since):
            while not await take():
                await asyncio.sleep(ASK_EVERY)
            renewing = asyncio.create_task(renew())
            try:
                yield
            finally:
                done.set()
                renewing.cancel()
                with suppress(RedisError, OSError):
                    await self._redis.zrem(key, ticket)
