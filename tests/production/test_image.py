"""The real Dockerfile, built with buildah. It needs no registry: the base is a stand-in that debootstrap makes."""

import os
import re
import shutil
import signal
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest

from app.local import ports
from tests.support.background import sql
from tests.support.backups import back_up, restore
from tests.support.client import Client
from tests.support.products import ATLAS
from tests.support.programs import system_postgres
from tests.support.servers import open_folder
from tests.support.waiting import until

pytestmark = pytest.mark.only("deployment")

ROOT = Path(__file__).parents[2]
BASE = re.search(r"^FROM (\S+)", (ROOT / "Dockerfile").read_text(), re.MULTILINE)[1]
CERTIFICATES = "etc/ssl/certs/ca-certificates.crt"


class Buildah:
    def __init__(self, folder):
        self.command = ["buildah", "--storage-driver=vfs", f"--root={folder}/images", f"--runroot={folder}/run"]
        self.env = os.environ | {"BUILDAH_ISOLATION": "chroot"}

    def __call__(self, *arguments):
        done = subprocess.run([*self.command, *map(str, arguments)], env=self.env, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
        return done.stdout.strip()


def make_the_base(buildah):
    """Debian 12 has Python 3.11. The base trusts this machine's certificate authorities, as a mirror may need."""
    container = buildah("from", "scratch")
    root = Path(buildah("mount", container))
    packages = "--include=python3-venv,python-is-python3,ca-certificates"
    subprocess.run(["debootstrap", "--variant=minbase", packages, "bookworm", root], check=True, capture_output=True)
    shutil.copy(Path("/") / CERTIFICATES, root / CERTIFICATES)
    buildah("config", f"--env=PIP_CERT=/{CERTIFICATES}", "--env=PATH=/usr/sbin:/usr/bin", container)
    buildah("commit", "--rm", container, BASE)


def test_a_companys_image_provisions_backs_up_and_restores_a_tenant(lab_env, world, tmp_path):
    buildah, port = Buildah(tmp_path), ports.pick()
    make_the_base(buildah)
    buildah("build", "--pull-never", "--build-arg=POSTGRES_VERSIONS=15", "--tag=tenantry", ROOT)
    [own] = re.findall(r"```dockerfile\n(.*?)```", (ROOT / "docs/how-to/containers.md").read_text(), re.DOTALL)
    shutil.copytree(ATLAS, tmp_path / "company/my-product")
    (tmp_path / "company/my-product/requirements.txt").write_text("yoyo-migrations\n")
    (tmp_path / "company/Dockerfile").write_text(own)
    buildah("build", "--pull-never", "--tag=company", tmp_path / "company")
    container = buildah("from", "--pull-never", "company")

    with open_folder() as folder, system_postgres(folder) as postgres, ExitStack() as processes:
        env = {name: value for name, value in lab_env.items() if not name.endswith(("_BIN", "_DIR"))}
        env |= {"TENANTRY_TENANT_DATABASE_URL": postgres, "TENANTRY_BACKUP_URL": "file:///var/lib/tenantry/backups"}
        run = ["run", *(f"--env={name}={value}" for name, value in env.items()), container, "--"]
        for command in (["worker", "--heartbeat-file", "heartbeat"], ["serve", "--port", str(port)]):
            process = subprocess.Popen([*buildah.command, *run, "tenantry", *command], env=buildah.env)
            processes.callback(lambda each=process: (each.send_signal(signal.SIGTERM), each.wait()))
        api = Client(f"http://127.0.0.1:{port}", buildah(*run, "tenantry", "create-token", "test", "--role", "admin"))
        until(lambda: not ports.is_free(port))

        tenant = api.provision(industry="food")
        url, backup = api.connection(tenant)["database_url"], back_up(api, tenant)
        sql(url, "DROP TABLE deliveries CASCADE")
        restore(api, tenant, backup)

        assert (world.has_realm(tenant["subdomain"]), sql(url, "TABLE deliveries")) == (True, [])
        said = buildah(*run, "sh", "-c", "id -u; ls $HOME; command -v yoyo")
        assert said.split() == ["10001", "heartbeat", "/opt/migrations/bin/yoyo"]
