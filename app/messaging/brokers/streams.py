"""Redis Streams. A topic is a stream, and a message is an entry's `data` field, as in Dapr's Redis pub/sub."""

from redis.asyncio import Redis
from redis.exceptions import ResponseError

from app.messaging.brokers.base import GROUP, JSON, Broker, Handle, Reading, Sending
from app.messaging.redis_link import pool_for

ABANDONED_AFTER_MS = 5000  # then another worker takes over an entry that was not acknowledged
ABOUT_AS_MANY_KEPT = 100_000
_PROBE = "tenantry:probe"


class Connection(Broker):
    """A connection to Redis Streams."""

    def __init__(self, url: str) -> None:
        super().__init__(url)
        self._redis = Redis.from_pool(pool_for(url, timeout=5, connect_timeout=2))

    async def declare(self, topic: str, queue: str | None = None) -> None:
        async with self._explained():
            try:
                await self._redis.xgroup_create(topic, GROUP, id="0", mkstream=True)
            except ResponseError as error:
                if "BUSYGROUP" not in str(error):
                    raise

    async def publish(
        self, topic: str, message_id: str, body: bytes, content_type: str = JSON, how: Sending = Sending()
    ) -> None:
        async with self._explained():
            await self._redis.xadd(topic, {"data": body}, maxlen=ABOUT_AS_MANY_KEPT)

    async def consume(self, topic: str, handle: Handle, how: Reading = Reading()) -> None:
        await self.declare(topic)
        [ours] = [group for group in await self._redis.xinfo_groups(topic) if group["name"] == GROUP.encode()]
        if how.since and ours["last-delivered-id"] == b"0-0":  # an entry's id begins with its time
            await self._redis.xgroup_setid(topic, GROUP, f"{int(how.since.timestamp() * 1000) - 1}-{2**64 - 1}")
        while True:
            # All workers read under one name: an entry is owned by how recently it was taken, not by whom.
            entries = (await self._redis.xautoclaim(topic, GROUP, GROUP, ABANDONED_AFTER_MS, count=10))[1]
            if not entries:
                read = await self._redis.xreadgroup(GROUP, GROUP, {topic: ">"}, count=10, block=1000)
                entries = read[0][1] if read else []
            for entry_id, fields in entries:
                if entry_id:
                    await handle(entry_id.decode(), fields.get(b"data", b""))
                    await self._redis.xack(topic, GROUP, entry_id)

    async def probe(self) -> None:
        async with self._explained():
            await self._redis.xadd(_PROBE, {"data": ""}, maxlen=1)  # a replica answers a ping
            await self._redis.delete(_PROBE)

    async def close(self) -> None:
        await self._redis.aclose()
