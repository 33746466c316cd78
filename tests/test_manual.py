"""Runs the manual's commands as they are written, and compares their output with what the pages show.

A page's `sh` blocks run in one shell, as a reader would type them. A `text` block shows lines of the output of the
block before it, where … stands for any text. Only `tenantry up` gets more: a free port, and the tests' own servers.
The Django example gets a free port too.
"""

import os
import re
import shlex
import subprocess
from pathlib import Path

import pytest

from app.local import ports
from tests.support.stack import clean_env, tenantry

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
SERVERS = ("DATABASE_URL", "REDIS_URL", "SMTP_URL", "KEYCLOAK_URL", "KEYCLOAK_CLIENT_SECRET", "SECRET_KEY")
APP_PORT = "8001"
NEXT_BLOCK = "=== the next block ==="
OTHER_TERMINALS = """
set -euo pipefail
ctrl_c() { if [ -n "${up:-}" ]; then kill "$up"; wait "$up"; fi; }
trap '[ -z "${app:-}" ] || kill "$app"; ctrl_c' EXIT
in_the_first_terminal() {
    ctrl_c
    : >up.log
    env "$@" >up.log 2>&1 &
    up=$!
    until grep -q Ctrl-C up.log; do kill -0 "$up" || { cat up.log; exit 1; }; sleep 0.2; done
    cat up.log
}
in_the_second_terminal() {
    PYTHONUNBUFFERED=1 "$@" >app.log 2>&1 &
    app=$!
    until grep -qs CONTROL-C app.log; do kill -0 "$app" || { cat app.log; exit 1; }; sleep 0.2; done
}
"""


@pytest.fixture
def lab_env(lab_env, stack):
    yield lab_env
    # Each `up` has pointed the operators' realm at its own console.
    assert tenantry("setup-keycloak", env=stack.env).returncode == 0


def follow(pages, lab_env, home, app_port=None):
    """Types the pages' commands, and fails if one fails or prints something else."""
    text = "\n".join((DOCS / page).read_text() for page in pages)
    text = text.replace(APP_PORT, str(app_port or APP_PORT))
    text = re.sub("^python manage.py runserver.*", r"in_the_second_terminal \g<0> --noreload", text, flags=re.MULTILINE)
    blocks = re.findall(r"^```sh\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", text, re.MULTILINE | re.DOTALL)
    settings = [f"TENANTRY_{name}={lab_env[f'TENANTRY_{name}']}" for name in SERVERS]
    settings += [f"TENANTRY_APP_URL=http://{{subdomain}}.localhost:{app_port}"] if app_port else []
    up = rf"in_the_first_terminal {shlex.join(settings)} \g<0> --port {ports.pick()}"
    script = f"echo {NEXT_BLOCK}\n".join(re.sub("^tenantry up.*", up, typed) for typed, _ in blocks)
    installed = "" if "activate" in script else ". .venv/bin/activate\n"

    ran = subprocess.run(
        ["timeout", "600", "bash", "-c", OTHER_TERMINALS + installed + script],
        cwd=ROOT,
        env=clean_env() | {"HOME": str(home)},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )

    assert ran.returncode == 0, ran.stdout
    for (typed, shown), printed in zip(blocks, ran.stdout.split(NEXT_BLOCK), strict=True):
        for line in shown.splitlines():
            pattern = ".*".join(map(re.escape, line.split("…")))
            assert re.search(f"^{pattern}$", printed, re.MULTILINE), f"{typed}\nprinted:\n{printed}"


def test_your_first_tenant(lab_env, world, tmp_path):
    follow(["getting-started/first-tenant.md"], lab_env, tmp_path)

    assert world.user("acme", "nora@example.com") and world.has_database("erp_acme")


def test_your_own_product_and_the_guides_that_go_on_from_it(lab_env, world, tmp_path):
    guides = [f"how-to/{name}.md" for name in ("bring-existing-customers", "bad-migration")]

    follow(["getting-started/your-product.md", *guides], lab_env, tmp_path)

    for name in ("globex", "hooli", "umbrella"):
        assert world.get(name, "roles/auditor")["name"] == "auditor"
        assert world.sql("SELECT FROM notes WHERE title IS NULL", database=f"tenant_{name}") == []
    assert world.sql("SELECT title FROM notes", database="tenant_globex") == [{"title": "Untitled"}]


def test_connect_your_application(lab_env, world, tmp_path):
    follow(["how-to/connect-your-application.md"], lab_env, tmp_path, app_port=ports.pick())

    assert world.sql("SELECT FROM notes_note", database="notes_acme") == []
    assert (world.get("acme")["enabled"], world.get("globex")["enabled"]) == (True, False)


def test_every_link_between_the_pages_leads_somewhere():
    broken = []
    for page in (ROOT / "README.md", *DOCS.rglob("*.md")):
        for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = Path(os.path.normpath(page.parent / target)) if target else page
            if not path.exists() or (anchor and anchor not in anchors_in(path)):
                broken.append(f"{page.relative_to(ROOT)}: {target}#{anchor}")

    assert broken == []


def anchors_in(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}
