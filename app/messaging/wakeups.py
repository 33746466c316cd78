"""Wake-ups through arq. A job carries an id and nothing else, so losing Redis loses nothing."""

import asyncio
import json
from collections.abc import Callable, Coroutine
from datetime import timedelta
from time import time
from typing import Any
from uuid import UUID, uuid4

import structlog
from arq import ArqRedis
from arq.constants import job_key_prefix
from arq.worker import Worker, func
from redis.exceptions import RedisError

from app.messaging.redis_link import pool_for
from app.saga.errors import Transient
from app.wording import trouble_with

log = structlog.get_logger()

REDIS = "redis"  # its name as a dependency
QUEUE = "tenantry:wakeups"
WAKEUP_SIGNAL = "tenantry:bell"  # a set of at most one, which the worker that has waited longest pops
POLL = 0.1  # for deferred jobs, which set no signal
LEFT_TO_THE_SWEEPER = timedelta(seconds=30)
_FAILURES = (RedisError, OSError)

Job = Callable[..., Coroutine[Any, Any, None]]


def _serialize(job: dict[str, Any]) -> bytes:
    return json.dumps(job, default=repr).encode()


class _Listener(Worker):
    """An arq worker that blocks on the wake-up signal between two polls of the queue, where arq's own would sleep."""

    async def main(self) -> None:
        while True:
            await self._poll_iteration()
            await self.pool.bzpopmin(WAKEUP_SIGNAL, POLL)


class Wakeups:
    """Sends wake-ups to workers, and listens for them."""

    def __init__(self, url: str) -> None:
        pool = pool_for(url, timeout=3, connect_timeout=1)
        self.redis = ArqRedis(pool, _serialize, json.loads, default_queue_name=QUEUE, expires_extra_ms=600_000)

    async def wake(self, run_id: UUID, delay: timedelta = timedelta()) -> None:
        if delay < LEFT_TO_THE_SWEEPER:
            await self._enqueue("drive", str(run_id), delay=delay)

    async def remind(self, run_id: UUID) -> None:
        """Wakes a run. Repeated calls share a job id, and so do not pile up."""
        await self._enqueue("drive", str(run_id), job_id=f"{run_id}:{time() // 5:.0f}")

    async def wake_outbox(self) -> None:
        await self._enqueue("deliver")

    async def listen(self, drive: Job, deliver: Job) -> None:
        """Runs jobs until cancelled. They must be short, since a killed worker's stay locked until they time out."""
        functions = [func(drive, name="drive"), func(deliver, name="deliver")]
        while True:
            worker = _Listener(
                functions,
                redis_pool=self.redis,
                queue_name=QUEUE,
                handle_signals=False,
                job_timeout=10,
                keep_result=0,
                job_serializer=_serialize,
                job_deserializer=json.loads,
            )
            try:
                await worker.main()
            except _FAILURES as error:  # arq ends on a dropped connection
                log.warning("Redis cannot be reached", cause=str(error))
                await asyncio.gather(*worker.tasks.values(), return_exceptions=True)
                await asyncio.sleep(1)

    async def probe(self) -> None:
        """Enqueues a job and takes it back. A replica and a cluster both answer a ping, and cannot do that."""
        job_id = uuid4().hex
        try:
            await self.redis.enqueue_job("probe", _job_id=job_id, _queue_name=f"{QUEUE}:{job_id}")
            await self.redis.delete(f"{QUEUE}:{job_id}", job_key_prefix + job_id)
        except _FAILURES as error:
            remedy = (
                "TENANTRY_REDIS_URL must name a running primary server, not a replica or a cluster. "
                "Until then, runs move more slowly."
            )
            raise Transient(trouble_with("Redis", error), remedy, str(error)) from error

    async def close(self) -> None:
        await self.redis.connection_pool.disconnect()

    async def _enqueue(self, function: str, *args: str, delay: timedelta = timedelta(), job_id: str = "") -> None:
        try:
            await self.redis.enqueue_job(function, *args, _job_id=job_id, _defer_by=max(delay, timedelta()))
            if delay <= timedelta():
                await self.redis.zadd(WAKEUP_SIGNAL, {"rung": 0})
        except _FAILURES as error:
            log.warning("wake-up not sent", cause=str(error))
