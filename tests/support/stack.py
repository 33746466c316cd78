"""`tenantry up`, run as a user runs it."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

from app.local import ports
from tests.support.client import Client
from tests.support.waiting import until

TENANTRY = str(Path(sys.executable).with_name("tenantry"))


def clean_env():
    kept = ("TENANTRY_CACHE_DIR", "TENANTRY_KEYCLOAK_ARCHIVE")
    return {name: value for name, value in os.environ.items() if name in kept or not name.startswith("TENANTRY_")}


def tenantry(*arguments, env=None, timeout=120):
    command = [TENANTRY, *map(str, arguments)]
    return subprocess.run(command, env=clean_env() | (env or {}), capture_output=True, text=True, timeout=timeout)


class Stack:
    def __init__(self, folder, env=None, *options):
        self.options = options
        self.folder = folder
        self.port = ports.pick()
        self.extra_env = env or {}
        self.output = folder.with_name(folder.name + ".out")

    def start(self):
        command = [TENANTRY, "up", "--data-dir", self.folder, "--port", str(self.port), *self.options]
        with self.output.open("w") as output:
            self.process = subprocess.Popen(command, env=clean_env() | self.extra_env, stdout=output, stderr=output)
        until(lambda: "Ctrl-C" in self.output.read_text() or self.process.poll() is not None, within=600)
        assert self.process.poll() is None, self.output.read_text()
        self.client = Client(f"http://127.0.0.1:{self.port}", self.about["api_token"])
        return self

    def stop(self, signum=signal.SIGTERM):
        self.process.send_signal(signum)
        return self.process.wait(90)

    @property
    def about(self):
        return json.loads((self.folder / "stack.json").read_text())

    @property
    def env(self):
        return self.about["env"]

    def login_link(self):
        return tenantry("login-link", env=self.env).stdout.strip()
