"""A program that runs another within a time limit: `watchdog.py SECONDS GRACE PROGRAM [ARGUMENT ...]`.

It outlives a worker that is killed, so the limit still holds. It also keeps the worker's lock until the program has
ended, without handing that database connection on. It must lead its process group, and imports nothing of Tenantry's.
"""

import os
import signal
import subprocess
import sys
from contextlib import suppress

CANNOT_START = 127  # as a shell reports it


def main(seconds: str, grace: str, *command: str) -> int:
    # Unlike an ignored signal, a handler is not inherited by the program.
    signal.signal(signal.SIGTERM, lambda *_: None)
    try:
        program = subprocess.Popen(command)
    except OSError as error:
        sys.stderr.write(f"{command[0]} cannot be started: {error.strerror}.\n")
        return CANNOT_START
    try:
        program.wait(float(seconds))
    except subprocess.TimeoutExpired:
        os.killpg(os.getpid(), signal.SIGTERM)
        with suppress(subprocess.TimeoutExpired):
            program.wait(float(grace))
        os.killpg(os.getpid(), signal.SIGKILL)  # which ends this process too
    return program.returncode if program.returncode >= 0 else 128 - program.returncode


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
