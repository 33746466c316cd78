"""The released commits, run from the repository's own history."""

import io
import subprocess
import sys
import tarfile
from pathlib import Path

from app.local import ports
from tests.support.background import do
from tests.support.client import Client
from tests.support.stack import clean_env
from tests.support.waiting import until

FIRST, SECOND = RELEASES = ("2f783ef", "23ed8cd")
REGISTER_TOKEN = """
import asyncio, sys
from app.access import tokens
from app.database.connect import pooled
asyncio.run(tokens.register(pooled(sys.argv[1]), sys.argv[2], sys.argv[2], ["admin"], "test"))
"""


def unpack(commit, folder):
    archive = subprocess.run(["git", "archive", commit], cwd=Path(__file__).parents[2], capture_output=True)
    assert archive.returncode == 0, f"This test needs commit {commit}: git fetch --unshallow"
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder)
    return folder


class Released:
    def __init__(self, folder, env):
        self.folder, self.env, self._processes = folder, env, []

    def python(self, *arguments):
        ran = subprocess.run(**self._command(arguments), capture_output=True, text=True)
        assert ran.returncode == 0, ran.stderr
        return ran.stdout

    def spawn(self, *arguments):
        self._processes.append(subprocess.Popen(**self._command(arguments), stderr=subprocess.DEVNULL))
        return self._processes[-1]

    def serve(self, *tokens):
        """Returns a client for each token."""
        port = ports.pick()
        self.spawn("-m", "app", "serve", "--port", str(port))
        for token in tokens:
            self.python("-c", REGISTER_TOKEN, self.env["TENANTRY_DATABASE_URL"], token)
        until(lambda: do(ports.accepts(port)))
        return [Client(f"http://127.0.0.1:{port}", token) for token in tokens]

    def kill(self):
        for process in self._processes:
            process.kill()
            process.wait()

    def _command(self, arguments):
        env = clean_env() | self.env | {"PYTHONPATH": str(self.folder)}
        return {"args": [sys.executable, *arguments], "cwd": self.folder, "env": env}
