"""Finds and runs PostgreSQL's own `pg_dump` and `pg_restore`."""

import asyncio
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import sqlalchemy as sa

from app.commands import running
from app.database.urls import dsn
from app.saga import calls
from app.saga.errors import Permanent, Transient

_CHUNK = 2**20
_INSTALLED = ("usr/lib/postgresql/*/bin", "usr/pgsql-*/bin")  # where Debian and Red Hat keep each version
_SETS_TRANSACTION_TIMEOUT = 17  # Its `pg_restore` begins with a setting that older servers refuse.
_MAY_PASS = re.compile(r"connection|server closed|lock timeout|could not (extend|write)|No space left|deadlock", re.I)


@dataclass(frozen=True)
class Programs:
    """The client programs of one major version of PostgreSQL."""

    folder: Path
    version: int

    async def dump(self, url: sa.URL, *options: str) -> AsyncGenerator[bytes]:
        async with self._running("pg_dump", url, ["--format=custom", *options]) as process:
            assert process.stdout
            while chunk := await process.stdout.read(_CHUNK):
                yield chunk

    async def restore(self, url: sa.URL, dump: AsyncIterable[bytes], *options: str) -> None:
        async with self._running("pg_restore", url, ["--exit-on-error", *options]) as process:
            await _feed(process, dump)

    async def contents(self, dump: AsyncIterable[bytes]) -> list[str]:
        """Returns the dump's table of contents, which is at its start."""
        async with self._running("pg_restore", None, ["--list"]) as process:
            assert process.stdout
            listed, _ = await asyncio.gather(process.stdout.read(), _feed(process, dump))
        return listed.decode(errors="replace").splitlines()

    @asynccontextmanager
    async def _running(
        self, name: str, url: sa.URL | None, options: Sequence[str]
    ) -> AsyncIterator[asyncio.subprocess.Process]:
        """Runs a program for the length of the block. A killed worker closes its pipes, which ends it too."""
        env = running.inherited(()) | {"PGPASSWORD": str((url and url.password) or ""), "PGCONNECT_TIMEOUT": "10"}
        target = ["--no-password", f"--dbname={dsn(url._replace(password=None))}"] if url else []
        with tempfile.TemporaryFile() as errors, calls.call(running.SYSTEM, " ".join([name, *options])) as call:
            process = await asyncio.create_subprocess_exec(
                self.folder / name,
                *options,
                *target,
                env=env | {"LC_MESSAGES": "C", "LANGUAGE": "C"},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                limit=_CHUNK,
                start_new_session=True,
            )
            try:
                yield process
                status = await process.wait()
            finally:
                with suppress(ProcessLookupError):
                    process.kill()
            output = running.tail(errors, ())
            call.end(status, output if status else "")
        if status:
            kind = Transient if status < 0 or _MAY_PASS.search(output) else Permanent
            first = next((line for line in output.splitlines() if "error:" in line), f"{name} ended with {status}")
            raise kind(f"{first[:400].rstrip('.')}.", "Fix the cause on the database server, then retry.", output)


async def _feed(process: asyncio.subprocess.Process, chunks: AsyncIterable[bytes]) -> None:
    """Writes to a program until it has had enough. Its exit status then tells whether that was too early."""
    assert process.stdin
    with suppress(BrokenPipeError, ConnectionResetError):
        async for chunk in chunks:
            if process.stdin.is_closing():
                return
            process.stdin.write(chunk)
            await process.stdin.drain()
    process.stdin.close()


async def for_server(version: int, preferred: Path | None = None, written_by: int = 0) -> Programs:
    """Returns the oldest programs that suit a server, and that can read what a version of `pg_dump` has written."""
    found = await asyncio.to_thread(_installed, preferred)
    newest = _SETS_TRANSACTION_TIMEOUT - 1 if version < _SETS_TRANSACTION_TIMEOUT else 999
    if suitable := [each for each in found if max(version, written_by) <= each.version <= newest]:
        return min(suitable, key=lambda each: each.version)
    has = " and ".join(sorted({f"version {each.version}" for each in found})) or "none"
    raise Permanent(
        f"PostgreSQL {version} needs pg_dump and pg_restore {max(version, written_by)}, and this machine has {has}.",
        "Install them where the workers run, or name their folder in TENANTRY_POSTGRES_BIN.",
    )


def _installed(preferred: Path | None) -> list[Programs]:
    on_path = shutil.which("pg_dump")
    folders = [preferred, *(each for pattern in _INSTALLED for each in Path(os.sep).glob(pattern))]
    folders.append(Path(on_path).parent if on_path else None)
    complete = [each for each in folders if each and (each / "pg_dump").exists() and (each / "pg_restore").exists()]
    return [Programs(each, version) for each in complete if (version := _version_in(each))]


@cache
def _version_in(folder: Path) -> int:
    said = subprocess.run([folder / "pg_dump", "--version"], capture_output=True, text=True, check=False).stdout
    return int(found[1]) if (found := re.search(r"\) (\d+)", said)) else 0
