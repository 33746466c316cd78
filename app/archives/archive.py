"""An archive is a folder of encrypted files, with a signed manifest that is written last."""

import hashlib
import hmac
import json
from collections.abc import AsyncIterable, AsyncIterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from app.archives.cipher import Altered, Key
from app.archives.store import Missing, Store
from app.saga.errors import Permanent
from app.saga.run import Json

FORMAT = 1
MANIFEST = "manifest.json"
_LARGEST_MANIFEST = 2**20


class Damaged(Permanent):
    """An archive is not as it was written."""

    def __init__(self, how: str) -> None:
        super().__init__(f"The backup is damaged: {how}.", "Choose another backup.", action="compensate")


@dataclass(frozen=True)
class Archives:
    """A store, with its keys. The first key encrypts, and the others only open older archives."""

    store: Store
    keys: Sequence[Key]

    def new(self, folder: str) -> "Archive":
        return Archive(self.store, self.keys[0], folder)

    async def open(self, folder: str) -> "Archive":
        """Reads an archive's manifest, and checks that each file is there with its size."""
        try:
            manifest = await self._manifest_in(folder)
            if manifest["format"] > FORMAT:
                cause = f"The backup has format {manifest['format']}, and this release reads up to format {FORMAT}."
                raise Permanent(cause, "Upgrade Tenantry, or choose an older backup.")
            key = next((each for each in self.keys if each.id == manifest["key_id"]), None)
            if key is None:
                raise Permanent(
                    "The backup was encrypted with another key than TENANTRY_BACKUP_KEY.",
                    "Add that key to TENANTRY_BACKUP_OLD_KEYS, and restart.",
                )
            archive = Archive(self.store, key, folder, manifest["files"], manifest["about"])
            if not hmac.compare_digest(archive.manifest["signature"], manifest["signature"]):
                raise Damaged("its manifest has been changed")
            for name, written in archive.files.items():
                if (size := await self.store.size_of(f"{folder}/{name}")) != written["bytes"]:
                    raise Damaged(f"{name} has {size:,} bytes, and should have {written['bytes']:,}")
        except Missing as missing:
            raise Damaged(f"{str(missing).rpartition('/')[2]} is missing from the store") from None
        except (ValueError, KeyError, TypeError):
            raise Damaged("its manifest cannot be read") from None
        return archive

    async def _manifest_in(self, folder: str) -> Any:
        if await self.store.size_of(path := f"{folder}/{MANIFEST}") > _LARGEST_MANIFEST:
            raise ValueError
        return json.loads(b"".join([chunk async for chunk in self.store.read(path)]))


@dataclass
class Archive:
    """One archive, as it is being written or read."""

    store: Store
    key: Key
    folder: str
    files: dict[str, Json] = field(default_factory=dict)  # the size and checksum of each, as it is stored
    about: Json = field(default_factory=dict)  # which is not encrypted

    @property
    def size(self) -> int:
        return sum(each["bytes"] for each in self.files.values())

    @property
    def manifest(self) -> Json:
        content = {"format": FORMAT, "key_id": self.key.id, "about": self.about, "files": self.files}
        signature = self.key.derive(f"manifest:{self.folder}:{json.dumps(content, sort_keys=True)}")
        return content | {"signature": signature.hex()}

    async def write(self, name: str, chunks: AsyncIterable[bytes]) -> None:
        path, checksum = f"{self.folder}/{name}", _Checksum()
        await self.store.write(path, checksum.of(self.key.encrypt(path, chunks)))
        self.files[name] = checksum.as_json()

    async def write_json(self, name: str, value: Any) -> None:
        await self.write(name, _once(json.dumps(value).encode()))

    async def finish(self) -> None:
        await self.store.write(f"{self.folder}/{MANIFEST}", _once(json.dumps(self.manifest, indent=2).encode()))

    async def read(self, name: str) -> AsyncIterator[bytes]:
        """Yields a file's content. Each piece has been authenticated before it is yielded."""
        path, checksum = f"{self.folder}/{name}", _Checksum()
        try:
            async for chunk in self.key.decrypt(path, checksum.of(self.store.read(path))):
                yield chunk
        except Altered:
            raise Damaged(f"{name} has been changed or cut off") from None
        except Missing:
            raise Damaged(f"{name} is missing from the store") from None
        if checksum.as_json() != self.files[name]:
            raise Damaged(f"{name} does not have the checksum in the manifest")

    async def read_json(self, name: str) -> Any:
        return json.loads(b"".join([chunk async for chunk in self.read(name)]))

    async def read_json_lines(self, name: str) -> AsyncIterator[Json]:
        rest = b""
        async for chunk in self.read(name):
            *lines, rest = (rest + chunk).split(b"\n")
            for line in lines:
                yield json.loads(line)

    async def verify(self) -> None:
        """Reads and decrypts every byte."""
        for name in self.files:
            async for _ in self.read(name):
                pass


class _Checksum:
    def __init__(self) -> None:
        self._hash, self._size = hashlib.sha256(), 0

    async def of(self, chunks: AsyncIterable[bytes]) -> AsyncIterator[bytes]:
        async for chunk in chunks:
            self._hash.update(chunk)
            self._size += len(chunk)
            yield chunk

    def as_json(self) -> Json:
        return {"bytes": self._size, "sha256": self._hash.hexdigest()}


async def _once(content: bytes) -> AsyncIterator[bytes]:
    yield content
