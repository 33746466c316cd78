"""The engine against Temporal's development server, with normal and with local activities."""

import tempfile
from pathlib import Path
from typing import Any

from benchmarks.engine import compare
from benchmarks.rig import database_and_queue
from tests.support.background import spawn

PROGRAM = Path(__file__).parents[1] / ".venv/temporal/bin/temporal"


def measure() -> dict[str, Any]:
    if not PROGRAM.exists():
        raise SystemExit("This needs Temporal: scripts/install-peers")
    return {kind: _with_activities(kind) for kind in ("normal", "local")}


def _with_activities(kind: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory(prefix="tenantry-bench-") as folder, database_and_queue() as (postgres, settings):
        peer = ["benchmarks.temporal_peer", str(PROGRAM), f"{folder}/temporal.db", kind]
        return spawn(
            compare(postgres, settings, f"Temporal with {kind} activities", peer, rounds=3, singles=7)
        ).result()
