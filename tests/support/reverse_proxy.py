"""An HTTP reverse proxy on loopback: it strips a path prefix, and takes its upstream servers in turns."""

import asyncio
from contextlib import suppress
from itertools import cycle

from tests.support.background import do


class ReverseProxy:
    def __init__(self):
        self._upstreams = {}
        self._server = do(asyncio.start_server(self._serve, "127.0.0.1", 0))
        self.url = f"http://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"

    def route(self, prefix, *ports):
        self._upstreams[prefix] = cycle(ports)

    def close(self):
        self._server.get_loop().call_soon_threadsafe(self._server.close)

    async def _serve(self, from_client, to_client):
        with suppress(OSError, asyncio.IncompleteReadError, StopIteration):
            first, *headers = (await from_client.readuntil(b"\r\n\r\n")).decode("latin-1").strip().split("\r\n")
            method, path, version = first.split()
            prefix = next(each for each in self._upstreams if path.startswith(each + "/"))
            from_server, to_server = await asyncio.open_connection("127.0.0.1", next(self._upstreams[prefix]))
            kept = [header for header in headers if not header.lower().startswith("connection:")]
            head = [f"{method} {path.removeprefix(prefix)} {version}", *kept, "Connection: close", "", ""]
            to_server.write("\r\n".join(head).encode("latin-1"))
            await asyncio.gather(_pipe(from_client, to_server), _pipe(from_server, to_client))
        to_client.close()


async def _pipe(reader, writer):
    with suppress(OSError):
        while data := await reader.read(65536):
            writer.write(data)
            await writer.drain()
    writer.close()
