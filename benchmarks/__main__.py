"""python -m benchmarks [NAME ...]: each prints what it saw, and ends with one line of JSON."""

import json
import sys
from importlib import import_module

from app import logs

NAMES = ("pages", "streams", "migration", "chaos")

chosen = sys.argv[1:] or NAMES
if unknown := set(chosen) - set(NAMES):
    sys.exit(f"There is no benchmark {unknown.pop()}. There are: {', '.join(NAMES)}.")
logs.configure("ERROR")
for name in chosen:
    print(f"== {name}", flush=True)
    print(json.dumps(import_module(f"benchmarks.{name}").measure()), flush=True)
