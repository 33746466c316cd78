"""A TCP proxy in front of one of the tests' own servers, to take it away or lose its replies."""

import asyncio
import re
from contextlib import suppress
from urllib.parse import urlsplit

from tests.support.background import do

_WRITE = re.compile(rb"(POST|PUT|DELETE) (/admin/\S*)")


class Proxy:
    def __init__(self, url):
        self._target = urlsplit(url)
        self._writers = set()
        self.is_down = self.is_frozen = False  # frozen, it takes new connections and never answers them
        self.writes = []  # Keycloak's admin requests that change something, in order
        self.requests = self.unanswered = 0
        self.loses = lambda number: False  # whether the reply to the write of this number is lost
        self._server = do(asyncio.start_server(self._serve, "127.0.0.1", 0))
        self.url = url.replace(f":{self._target.port}", f":{self._server.sockets[0].getsockname()[1]}")

    def go_down(self):
        async def cut():
            self.is_down = True
            for writer in list(self._writers):
                writer.transport.abort()

        do(cut())

    def come_back(self):
        self.is_down = self.is_frozen = False

    def close(self):
        self.go_down()
        self._server.get_loop().call_soon_threadsafe(self._server.close)

    async def _serve(self, from_client, to_client):
        if self.is_down:
            to_client.transport.abort()
            return
        if self.is_frozen:
            self._writers.add(to_client)
            self.unanswered += 1
            return
        from_server, to_server = await asyncio.open_connection(self._target.hostname, self._target.port)
        lose = False

        def note(data):
            nonlocal lose
            self.requests += data.startswith((b"GET /", b"POST /", b"PUT /", b"DELETE /"))
            if write := _WRITE.match(data):
                self.writes.append(write[0].decode())
                lose = self.loses(len(self.writes) - 1)
            return True

        async def pipe(reader, writer, passes):
            with suppress(OSError):
                while (data := await reader.read(65536)) and passes(data):
                    writer.write(data)
                    await writer.drain()
            to_client.close()
            to_server.close()

        self._writers |= {to_client, to_server}
        await asyncio.gather(pipe(from_client, to_server, note), pipe(from_server, to_client, lambda data: not lose))
        self._writers -= {to_client, to_server}
