"""python -m benchmarks [NAME ...]: each prints what it saw, and ends with one line of JSON."""

import json
import signal
import sys
from importlib import import_module

from app import logs

NAMES = (
    *("engine", "temporal", "backlog", "tenants", "rollout", "large_repair", "large_database", "large_realm"),
    *("catalog", "pages", "streams", "migration", "scale", "chaos"),
)

chosen = sys.argv[1:] or NAMES
if unknown := set(chosen) - set(NAMES):
    sys.exit(f"There is no benchmark {unknown.pop()}. There are: {', '.join(NAMES)}.")
logs.configure("ERROR")
signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the servers are stopped then too
for name in chosen:
    print(f"== {name}", flush=True)
    print(json.dumps(import_module(f"benchmarks.{name}").measure()), flush=True)
