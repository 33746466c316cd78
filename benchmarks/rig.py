"""What the benchmarks share: throwaway servers, and a few statistics."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from app.local.folder import locked
from app.local.postgres import Postgres
from app.local.small_servers import start_valkey
from app.local.supervisor import Supervisor
from tests.support.background import do
from tests.support.stack import Stack


@contextmanager
def whole_stack() -> Iterator[Stack]:
    with tempfile.TemporaryDirectory(prefix="tenantry-bench-") as folder:
        Path(folder).chmod(0o711)
        stack = Stack(Path(folder) / "stack").start()
        try:
            yield stack
        finally:
            stack.stop()


@contextmanager
def database_and_queue() -> Iterator[tuple[Postgres, dict[str, str]]]:
    """For measurements that never call Keycloak or send mail. Yields the settings but for `database_url`."""
    with tempfile.TemporaryDirectory(prefix="tenantry-bench-") as path, locked(Path(path)) as folder:
        supervisor, postgres = Supervisor(folder), Postgres(folder)
        try:
            do(postgres.start(supervisor))
            unused = f"127.0.0.1:{folder.port('nothing')}"
            yield (
                postgres,
                do(start_valkey(folder, supervisor))
                | {
                    "secret_key": folder.secret("key"),
                    "keycloak_url": f"http://{unused}",
                    "keycloak_client_secret": folder.secret("client"),
                    "smtp_url": f"smtp://{unused}",
                    "log_level": "ERROR",
                },
            )
        finally:
            do(supervisor.stop_all())


def as_env(settings: dict[str, str]) -> dict[str, str]:
    return {f"TENANTRY_{name.upper()}": value for name, value in settings.items()}


def percentile(values: Sequence[float], share: float) -> float:
    return sorted(values)[min(len(values) - 1, int(len(values) * share))]
