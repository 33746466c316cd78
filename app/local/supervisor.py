"""Starts child processes, restarts those that die, and stops them all, also those of a killed predecessor."""

import asyncio
import json
import os
import signal
import subprocess
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from time import monotonic

import psutil

from app.local.folder import Folder, write_private
from app.settings import ConfigError

START_WITHIN = 300
STOP_WITHIN = 15


@dataclass(frozen=True)
class Child:
    """How to start and stop one child process."""

    name: str
    command: Sequence[str | Path]
    env: Mapping[str, str] = field(default_factory=dict)
    stop_signal: int = signal.SIGTERM
    user: int | None = None
    before_start: Callable[[], Awaitable[None]] | None = None


@dataclass(frozen=True)
class Group:
    """A child process with its own children. The start time tells it from a later process that has the same id."""

    pid: int
    born: float
    stop_signal: int

    def members(self) -> list[psutil.Process]:
        with suppress(psutil.Error):
            if abs(psutil.Process(self.pid).create_time() - self.born) > 2:
                return []
        found = []
        for process in psutil.process_iter() if self.born > psutil.boot_time() else ():
            with suppress(psutil.Error, OSError):
                if os.getsid(process.pid) == self.pid and process.status() != psutil.STATUS_ZOMBIE:
                    found.append(process)
        return found

    async def stop(self, patience: float = STOP_WITHIN) -> None:
        for signum, within in ((self.stop_signal, patience), (signal.SIGKILL, 5)):
            for process in self.members():
                with suppress(psutil.Error):
                    process.send_signal(signum)
            deadline = monotonic() + within
            while self.members() and monotonic() < deadline:
                await asyncio.sleep(0.05)


class Supervisor:
    """Runs the child processes of one data folder."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._children_file = folder.path / "children.json"
        self._running: dict[str, tuple[Child, subprocess.Popen[bytes], Group]] = {}

    @property
    def pids(self) -> dict[str, int]:
        return {name: process.pid for name, (_, process, _) in self._running.items()}

    def log_of(self, name: str) -> Path:
        return self._folder.logs / f"{name}.log"

    async def stop_leftovers(self) -> None:
        """Stops the children of an `up` that was killed on this folder."""
        with suppress(FileNotFoundError):
            for group in reversed(json.loads(self._children_file.read_text())):
                await Group(**group).stop()

    async def start(self, child: Child) -> None:
        if child.before_start:
            await child.before_start()
        with self.log_of(child.name).open("ab") as log:
            process = subprocess.Popen(
                child.command,
                env=os.environ | dict(child.env),
                cwd=self._folder.path,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,  # Ctrl-C reaches us alone, and we stop them in order
                user=child.user,
                group=child.user,
                extra_groups=None if child.user is None else [],
            )
        group = Group(process.pid, psutil.Process(process.pid).create_time(), child.stop_signal)
        self._running[child.name] = child, process, group
        write_private(self._children_file, json.dumps([vars(group) for _, _, group in self._running.values()]))

    async def until_ready(self, name: str, is_ready: Callable[[], Awaitable[bool]]) -> None:
        deadline = monotonic() + START_WITHIN
        while not await is_ready():
            if self._running[name][1].poll() is not None or monotonic() > deadline:
                raise self._failure(name, "did not start")
            await asyncio.sleep(0.1)

    async def run_to_end(self, child: Child) -> None:
        await self.start(child)
        _, process, group = self._running[child.name]
        while process.poll() is None:
            await asyncio.sleep(0.1)
        await group.stop(patience=0)
        del self._running[child.name]
        if process.returncode:
            raise self._failure(child.name, "failed")

    async def restart_the_dead(self) -> list[str]:
        dead = [entry for entry in self._running.values() if entry[1].poll() is not None]
        for child, _, group in dead:
            await group.stop(patience=0)  # Keycloak's Java outlives its script
            await self.start(child)
        return [child.name for child, _, _ in dead]

    async def stop_all(self) -> None:
        for _, process, group in reversed(self._running.values()):
            await group.stop()
            process.poll()
        self._children_file.unlink(missing_ok=True)

    def _failure(self, name: str, what: str) -> ConfigError:
        last = self.log_of(name).read_text(errors="replace").strip().splitlines()[-5:]
        return ConfigError("\n  ".join([f"{name} {what}. Its log, {self.log_of(name)}, ends:", *last]))
