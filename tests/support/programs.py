"""Servers from the system's packages, which have what the embedded ones lack: TLS, pooling and extensions."""

import os
import shutil
import signal
import socket
import subprocess
from contextlib import contextmanager
from pathlib import Path

from app.local import ports
from tests.support.waiting import until

NOT_ROOT = "nobody" if os.geteuid() == 0 else None


@contextmanager
def running(command, port, **options):
    def listens():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **options) as process:
        try:
            until(listens)
            yield
        finally:
            process.send_signal(signal.SIGQUIT if "postgres" in Path(command[0]).name else signal.SIGTERM)


@contextmanager
def system_postgres(folder, certificate=None):
    """Yields its superuser's URL. With a certificate in the folder, it takes nothing but TLS."""
    programs, port, data = max(Path("/usr/lib/postgresql").glob("*/bin")), ports.pick(), folder / "data"
    for path in (folder, *folder.iterdir()) if NOT_ROOT else ():
        shutil.chown(path, NOT_ROOT)
    subprocess.run([programs / "initdb", "-D", data, "-U", "admin", "-N", "-E", "UTF8"], user=NOT_ROOT, check=True)
    (data / "pg_hba.conf").write_text(f"{'hostssl' if certificate else 'host'} all all 127.0.0.1/32 trust\n")
    address = ["-h", "127.0.0.1", "-p", str(port)]
    tls = ["--ssl=on", f"--ssl_cert_file={certificate}", f"--ssl_key_file={certificate}"] if certificate else []
    with running([programs / "postgres", "-D", data, "-k", "", *address, *tls], port, user=NOT_ROOT):
        until(lambda: subprocess.run([programs / "pg_isready", "-q", *address]).returncode == 0)
        yield f"postgresql://admin@127.0.0.1:{port}/postgres"
