"""The Helm chart against a real Kubernetes API server, which has no nodes. And the compose file in Compose's loader."""

import json
import ssl
import subprocess
from contextlib import suppress
from pathlib import Path

import httpx
import pytest
import yaml

from app.local import ports
from app.settings import PREFIX, Settings
from tests.support.programs import running
from tests.support.stack import clean_env
from tests.support.tls import certificate
from tests.support.waiting import until

pytestmark = pytest.mark.only("deployment")

ROOT = Path(__file__).parents[2]
TOOLS = ROOT / ".venv/deployment-tools/bin"
LEAST = {"image": {"repository": "notes-tenantry", "tag": "1"}, "existingSecrets": ["tenantry"]}
MOST = LEAST | {
    "env": {"TENANTRY_REQUIRE_APPROVAL": "offboard,restore", "TENANTRY_WORKER_CONCURRENCY": 20},
    "setupKeycloak": {"admin": "admin", "existingSecret": "keycloak-admin"},
    "ingress": {"enabled": True, "className": "nginx", "host": "tenantry.example.com", "tlsSecret": "tls"},
    "volumes": [{"name": "cells", "configMap": {"name": "cells"}}],
    "volumeMounts": [{"name": "cells", "mountPath": "/etc/tenantry"}],
}


def render(values):
    command = [TOOLS / "helm", "template", "notes", ROOT / "examples/helm/tenantry", "--values", "-"]
    return subprocess.run(command, input=json.dumps(values), capture_output=True, text=True)


@pytest.fixture(scope="module")
def kubernetes(tmp_path_factory):
    """Its namespace `notes` admits only pods that meet the standard `restricted`."""
    folder, etcd = tmp_path_factory.mktemp("kubernetes"), ports.pick()
    peer = ports.pick(avoid=[etcd])
    port, (own, authority) = ports.pick(avoid=[etcd, peer]), certificate(folder)
    (folder / "tokens").write_text("secret,admin,1,system:masters\n")
    store = [f"--{kind}-client-urls=http://127.0.0.1:{etcd}" for kind in ("listen", "advertise")]
    store += [f"--listen-peer-urls=http://127.0.0.1:{peer}", f"--data-dir={folder}/etcd"]
    options = [f"--etcd-servers=http://127.0.0.1:{etcd}", "--bind-address=127.0.0.1", f"--secure-port={port}"]
    options += [
        "--advertise-address=127.0.0.1",
        "--endpoint-reconciler-type=none",
        f"--token-auth-file={folder}/tokens",
    ]
    options += [f"--{name}-file={own}" for name in ("tls-cert", "tls-private-key", "service-account-key")]
    options += [f"--service-account-signing-key-file={own}", "--service-account-issuer=https://127.0.0.1"]
    options += ["--disable-admission-plugins=ServiceAccount", "--service-cluster-ip-range=10.96.0.0/24"]
    trust, headers = ssl.create_default_context(cafile=authority), {"authorization": "Bearer secret"}
    with (
        running([TOOLS / "etcd", *store], etcd),
        running([TOOLS / "kube-apiserver", *options], port),
        httpx.Client(base_url=f"https://127.0.0.1:{port}", headers=headers, verify=trust, timeout=60) as api,
    ):

        def is_ready():
            with suppress(httpx.TransportError):
                return api.get("/readyz").is_success

        until(is_ready)
        namespace = {"name": "notes", "labels": {"pod-security.kubernetes.io/enforce": "restricted"}}
        api.post("/api/v1/namespaces", json={"metadata": namespace}).raise_for_status()
        yield api


def submit(kubernetes, manifest):
    group = f"apis/{manifest['apiVersion']}" if "/" in manifest["apiVersion"] else "api/v1"
    kinds = manifest["kind"].lower() + ("es" if manifest["kind"].endswith("s") else "s")
    return kubernetes.post(f"/{group}/namespaces/notes/{kinds}?dryRun=All&fieldValidation=Strict", json=manifest)


@pytest.mark.parametrize("values", [LEAST, MOST, LEAST | {"setupKeycloak": {"enabled": False}}])
def test_the_api_server_accepts_every_object_and_each_pod_as_restricted(kubernetes, values):
    rendered = render(values)
    manifests = list(filter(None, yaml.safe_load_all(rendered.stdout)))
    templates = [each["spec"]["template"] for each in manifests if "template" in each["spec"]]
    pods = [{"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "one"}, "spec": e["spec"]} for e in templates]

    assert (rendered.stderr, len(pods)) == ("", 3)
    assert [reply.text for each in (*manifests, *pods) if not (reply := submit(kubernetes, each)).is_success] == []
    del pods[0]["spec"]["securityContext"]
    assert "violates PodSecurity" in submit(kubernetes, pods[0]).text


def test_a_missing_image_or_secret_is_named():
    assert "Set image.repository" in render({"existingSecrets": ["tenantry"]}).stderr
    assert "Set existingSecrets" in render({"image": LEAST["image"]}).stderr


@pytest.mark.parametrize("own", [{}, {"PRODUCT": "/srv/notes", "PUBLIC_HOST": "host.test", "BACKUP_KEY": "k" * 32}])
def test_compose_gives_tenantry_valid_settings(own):
    passwords = ("POSTGRES", "DATABASE", "REDIS", "KEYCLOAK_DATABASE", "KEYCLOAK_ADMIN", "KEYCLOAK_READER")
    secrets = dict.fromkeys(("SECRET_KEY", "KEYCLOAK_CLIENT_SECRET", *(f"{e}_PASSWORD" for e in passwords)), "s" * 32)
    [compose] = [each for each in TOOLS.parent.rglob("docker-compose") if each.is_file()][:1]
    command = [compose, "--file", ROOT / "compose.yaml", "config", "--format", "json"]
    loaded = json.loads(
        subprocess.run(command, env=clean_env() | secrets | own, capture_output=True, check=True).stdout
    )

    given = loaded["services"]["worker"]["environment"]
    settings = Settings(**{name.removeprefix(PREFIX).lower(): value for name, value in given.items() if value})
    assert (bool(settings.blueprint), bool(settings.backup_url)) == (bool(own), bool(own))
    assert settings.tenant_database_address == f"{own.get('PUBLIC_HOST', 'localhost')}:5432"
