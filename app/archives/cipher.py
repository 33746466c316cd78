"""Encrypts a stream with libsodium's secretstream, which detects any change, reordering or missing end.

A file is the stream's header, followed by one message for each MiB. The last message is shorter, and is tagged final.
"""

import hashlib
import hmac
from collections.abc import AsyncIterable, AsyncIterator
from dataclasses import dataclass, field

from nacl import bindings
from nacl.exceptions import CryptoError

MESSAGE_SIZE = 2**20

_HEADER = bindings.crypto_secretstream_xchacha20poly1305_HEADERBYTES
_OVERHEAD = bindings.crypto_secretstream_xchacha20poly1305_ABYTES
_MORE = bindings.crypto_secretstream_xchacha20poly1305_TAG_MESSAGE
_FINAL = bindings.crypto_secretstream_xchacha20poly1305_TAG_FINAL


class Altered(Exception):
    """The file is not what was encrypted with this key for this path."""


@dataclass(frozen=True)
class Key:
    """A key for archives. Each file has a key of its own, derived from its path, so no file can stand for another."""

    secret: str = field(repr=False)

    @property
    def id(self) -> str:
        return self.derive("key-id").hex()[:12]

    def derive(self, purpose: str) -> bytes:
        return hmac.digest(self.secret.encode(), purpose.encode(), hashlib.sha256)

    async def encrypt(self, path: str, chunks: AsyncIterable[bytes]) -> AsyncIterator[bytes]:
        state = bindings.crypto_secretstream_xchacha20poly1305_state()
        yield bindings.crypto_secretstream_xchacha20poly1305_init_push(state, self.derive(f"file:{path}"))
        async for message in _resized(chunks, MESSAGE_SIZE, MESSAGE_SIZE):
            tag = _MORE if len(message) == MESSAGE_SIZE else _FINAL
            yield bindings.crypto_secretstream_xchacha20poly1305_push(state, message, tag=tag)

    async def decrypt(self, path: str, chunks: AsyncIterable[bytes]) -> AsyncIterator[bytes]:
        state, tag = bindings.crypto_secretstream_xchacha20poly1305_state(), _MORE
        messages = _resized(chunks, _HEADER, MESSAGE_SIZE + _OVERHEAD)
        try:
            key = self.derive(f"file:{path}")
            bindings.crypto_secretstream_xchacha20poly1305_init_pull(state, await anext(messages), key)
            async for message in messages:
                plain, tag = bindings.crypto_secretstream_xchacha20poly1305_pull(state, message)
                yield plain
        except CryptoError:
            raise Altered from None
        if tag != _FINAL:
            raise Altered


async def _resized(chunks: AsyncIterable[bytes], first: int, later: int) -> AsyncIterator[bytes]:
    """Yields pieces of exactly these sizes, and then whatever is left, even if that is nothing."""
    buffer, size = bytearray(), first
    async for chunk in chunks:
        buffer += chunk
        while len(buffer) >= size:
            yield bytes(buffer[:size])
            del buffer[:size]
            size = later
    yield bytes(buffer)
