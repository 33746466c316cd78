"""The backup store, which is a folder or an S3 bucket."""

import asyncio
import os
import re
import shutil
from collections.abc import AsyncIterable, AsyncIterator, Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

from obstore.exceptions import BaseError
from obstore.store import LocalStore, S3Store

from app.saga import calls
from app.saga.errors import Transient

STORE = "backups"  # its name as a dependency
PART_SIZE = 8 * 2**20  # S3 takes 10,000 parts, so a file can have 80 GB
RANGE_SIZE = 2 * 2**20  # The memory allocator keeps several buffers of each size, in each thread.

_REMEDY = "Check that the place in TENANTRY_BACKUP_URL can be reached and written to, and that it has room."


class Missing(Exception):
    """The store has answered that it has no such file."""


class Store:
    """Files that are written and read as streams. A file appears only once it is whole."""

    _backend: LocalStore | S3Store
    _part_size = PART_SIZE

    @staticmethod
    def at(url: str) -> "Store":
        return Folder(Path(unquote(urlsplit(url).path))) if url.startswith("file:") else Bucket(url)

    async def write(self, path: str, chunks: AsyncIterable[bytes]) -> None:
        raised: list[Exception] = []

        async def watched() -> AsyncIterator[bytes]:
            """The library would wrap an error of the source in one of its own."""
            try:
                async for chunk in chunks:
                    yield chunk
            except Exception as error:
                raised.append(error)
                raise

        try:
            with _explained(f"Write {path}"):
                await self._backend.put_async(path, watched(), chunk_size=self._part_size, max_concurrency=2)
        except Exception:
            if raised:
                raise raised[0] from None
            raise

    async def read(self, path: str) -> AsyncIterator[bytes]:
        """Reads a file in ranges, so that a slow reader holds no request open."""
        size = await self.size_of(path)
        for start in range(0, size, RANGE_SIZE):
            with _explained():
                chunk = await self._backend.get_range_async(path, start=start, end=min(start + RANGE_SIZE, size))
            yield bytes(chunk)

    async def size_of(self, path: str) -> int:
        try:
            with _explained(f"Read {path}"):
                return (await self._backend.head_async(path))["size"]
        except Transient as error:
            if not isinstance(error.__cause__, FileNotFoundError):
                raise
        await self.probe()  # A volume that is not mounted has no files either.
        raise Missing(path)

    async def delete_under(self, prefix: str) -> None:
        with _explained(f"Delete {prefix}"):
            for each in await self._backend.list(prefix).collect_async():
                await self._backend.delete_async(each["path"])

    async def probe(self) -> None:
        with _explained():
            await self._backend.list_with_delimiter_async("probe")


class Bucket(Store):
    """An S3 bucket. What its URL leaves out comes from AWS's own variables, or from the machine's role."""

    def __init__(self, url: str) -> None:
        parts = urlsplit(url)
        config: dict[str, Any] = dict(parse_qsl(parts.query))
        if parts.username:
            config |= {"access_key_id": unquote(parts.username), "secret_access_key": unquote(parts.password or "")}
        self._backend = S3Store(
            parts.hostname,
            prefix=unquote(parts.path).strip("/") or None,
            client_options={"allow_http": True, "timeout": timedelta(minutes=2)},
            retry_config={"max_retries": 2, "retry_timeout": timedelta(seconds=10)},
            **config,
        )


class Folder(Store):
    """A folder that exists already. Making it could put backups where a volume should have been mounted."""

    _part_size = RANGE_SIZE

    def __init__(self, path: Path) -> None:
        self._path = path

    @cached_property
    def _backend(self) -> LocalStore:  # type: ignore[override]
        return LocalStore(self._path)

    async def write(self, path: str, chunks: AsyncIterable[bytes]) -> None:
        await self.probe()
        await super().write(path, chunks)
        with _explained():
            await asyncio.to_thread(self._sync, Path(path))

    async def size_of(self, path: str) -> int:
        await self.probe()
        return await super().size_of(path)

    async def delete_under(self, prefix: str) -> None:
        """Also deletes the unfinished files of a killed writer, which the library does not list."""
        await self.probe()
        with _explained(f"Delete {prefix}"):
            if (self._path / prefix).exists():
                await asyncio.to_thread(shutil.rmtree, self._path / prefix)

    async def probe(self) -> None:
        if not await asyncio.to_thread(self._path.is_dir):
            raise Transient(f"The backup folder {self._path} does not exist.", _REMEDY)

    def _sync(self, path: Path) -> None:
        for each in (path, *path.parents):
            descriptor = os.open(self._path / each, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


@contextmanager
def _explained(request: str = "") -> Iterator[None]:
    """Turns the library's errors into a step's, and records the request if it is named."""
    call = calls.begin(STORE, request) if request else None
    try:
        yield
    except (BaseError, OSError) as error:
        reason = re.sub(r"\s+", " ", str(error).partition("\n\nDebug source")[0])[:400].rstrip(". ")
        if call:
            call.end(None, reason)
        raise Transient(f"The backup store cannot be used: {reason}.", _REMEDY) from error
    if call:
        call.end("ok")
