"""The data folder: its lock, its secrets and ports, and the description of the running stack."""

import base64
import json
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock

from app.local import ports
from app.settings import ConfigError


class Folder:
    """The data folder of `tenantry up`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.logs = path / "logs"
        self.stack_file = path / "stack.json"
        self.reserved_ports: set[int] = set()  # which are still free, but on which something else will listen
        self._kept_file = path / "local.json"
        try:
            self._kept: dict[str, Any] = json.loads(self._kept_file.read_text())
        except FileNotFoundError:
            self._kept = {"secrets": {}, "ports": {}}
        except ValueError as error:
            raise ConfigError(f"{self._kept_file}, which holds this folder's secrets, is damaged: {error}.") from None

    def secret(self, name: str, prefix: str = "", *, renew: bool = False) -> str:
        """Returns the secret of this name, which is generated once.

        It is also valid base64, as a webhook's secret must be.
        """
        if renew or name not in self._kept["secrets"]:
            self._keep("secrets", name, prefix + base64.b64encode(secrets.token_bytes(33), b"xy").decode())
        return str(self._kept["secrets"][name])

    def port(self, name: str, *, movable: bool = False) -> int:
        """Returns a server's port, which is the same at every start.

        Only one that no realm has been told about may move when it is taken.
        """
        port: int | None = self._kept["ports"].get(name)
        if port is None or (movable and not ports.is_free(port)):
            port = ports.pick(avoid={*self._kept["ports"].values(), *self.reserved_ports})
            self._keep("ports", name, port)
        elif not ports.is_free(port):
            raise ConfigError(f"Port {port}, on which this folder's {name} must listen, is taken by another program.")
        return port

    def _keep(self, kind: str, name: str, value: object) -> None:
        self._kept[kind][name] = value
        write_private(self._kept_file, json.dumps(self._kept, indent=2))


@contextmanager
def locked(path: Path) -> Iterator[Folder]:
    path = path.expanduser().resolve()
    lock = filelock.FileLock(path / "lock", timeout=0)
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock.acquire()
        (path / "logs").mkdir(mode=0o700, exist_ok=True)
    except filelock.Timeout:
        raise ConfigError(f"Another `tenantry up` is already running on {path}.") from None
    except OSError as error:
        raise ConfigError(f"{path} cannot be used as the data folder: {error.strerror}.") from None
    folder = Folder(path)
    folder.stack_file.unlink(missing_ok=True)
    try:
        yield folder
    finally:
        folder.stack_file.unlink(missing_ok=True)
        lock.release()


def write_private(path: Path, text: str) -> None:
    """Writes a file atomically, readable only by its owner."""
    partial = path.with_name(path.name + ".partial")
    with open(partial, "w", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)
