"""Ports on loopback."""

import random
import socket
from collections.abc import Collection

import httpx

from app import http_client

HOST = "127.0.0.1"


def is_free(port: int) -> bool:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((HOST, port))
        except OSError:
            return False
    return True


def pick(avoid: Collection[int] = ()) -> int:
    """Picks a free port.

    It is below the range that outgoing connections use, so that it is likely to be free the next time too.
    """
    while True:
        port = random.SystemRandom().randrange(20000, 32000)
        if port not in avoid and is_free(port):
            return port


async def accepts(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


async def answers(url: str) -> bool:
    try:
        async with http_client.client(timeout=5, trust_env=False) as http:
            return (await http.get(url)).is_success
    except httpx.HTTPError:
        return False
