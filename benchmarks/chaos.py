"""200 tenants over two cells while workers and servers are killed at random, then an audit of the real systems.

The second hundred are ordered while a roll-out to the first is under way. Then some are restored, and some moved.
"""

import os
import random
import signal
import tempfile
import threading
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

import httpx

from app.blueprint.loading import DEFAULT
from app.database.connect import UNREACHABLE
from app.local.ports import answers
from benchmarks.audit import audit
from benchmarks.rig import restart, until_checked, until_idle, whole_stack
from tests.support.background import do, sql
from tests.support.backups import BOTH, back_up
from tests.support.client import an_order
from tests.support.stack import Stack
from tests.support.waiting import until
from tests.support.world import World

TENANTS = int(os.environ.get("TENANTS", "200"))
UNDO_EVERY = 10  # one in so many, at a random moment
REPLACED = min(TENANTS // 4, 20)  # of which half are restored, and half are moved
KILLS = ["worker"] * 4 + ["web", "redis", "postgres", "postgres-cell2", "keycloak", "keycloak-cell2"]  # in each part


class Chaos:
    def __init__(self, stack: Stack, dice: random.Random) -> None:
        self.stack, self.dice, self.url = stack, dice, stack.env["TENANTRY_DATABASE_URL"]
        self.ordered: list[str] = []
        self.undone: set[str] = set()
        self.kills_in_a_roll_out: list[str] = []
        self.restored: list[str] = []
        self.moved: dict[str, str] = {}  # each tenant's new cell

    def order_under_fire(self, count: int) -> None:
        undoing = []
        for turn, victim in enumerate(self.dice.sample(KILLS, len(KILLS))):
            for _ in range(turn, count, len(KILLS)):
                self.ordered.append(f"chaos-{len(self.ordered):03}")
                tenant = self._insist("/api/tenants", an_order(subdomain=self.ordered[-1])).json()
                if len(self.ordered) % UNDO_EVERY == 0:
                    undoing.append(threading.Timer(self.dice.uniform(0.5, 20), self._undo, [tenant]))
                    undoing[-1].start()
            time.sleep(self.dice.uniform(1, 12))
            self._kill(victim)
        for timer in undoing:
            timer.join()
        until_idle(self.url, within=1500)

    def restore_and_move_under_fire(self) -> None:
        chosen = self.dice.sample(sorted(set(self.ordered) - self.undone), REPLACED)
        requests = [(self._to_move if number % 2 else self._to_restore)(name) for number, name in enumerate(chosen)]
        for turn, victim in enumerate(self.dice.sample(KILLS, len(KILLS))):
            for path, body in requests[turn :: len(KILLS)]:
                self._insist(path, body)
            time.sleep(self.dice.uniform(1, 12))
            self._kill(victim)
        until_idle(self.url, within=1500)

    def _to_restore(self, name: str) -> tuple[str, dict[str, Any]]:
        """Backs a tenant up, and then changes its realm and its database in ways that the audit would find."""
        api = self.stack.client
        tenant = api.tenant({"subdomain": name})
        backup, world = back_up(api, tenant), World(self.stack.about, tenant["cell"])
        world.add_user(name, f"stray-{name}@example.com")
        world.sql("DELETE FROM notes", database=tenant["database"])
        self.restored.append(name)
        return f"/api/tenants/{name}/restore", {"backup": backup["id"], "parts": BOTH}

    def _to_move(self, name: str) -> tuple[str, dict[str, Any]]:
        self.moved[name] = "cell2" if self.stack.client.tenant({"subdomain": name})["cell"] == "main" else "main"
        return f"/api/tenants/{name}/move", {"cell": self.moved[name]}

    def _kill(self, name: str) -> None:
        if self._has_rows("SELECT FROM batches WHERE finished_at IS NULL"):
            self.kills_in_a_roll_out.append(name)
        pid = self.stack.about["pids"][name]
        print(f"kill -9 {name}", flush=True)
        os.kill(pid, signal.SIGKILL)
        until(lambda: self.stack.about["pids"][name] != pid)
        for cell in self.stack.about["cells"]:  # or the rest of the run would only ever find a Keycloak down
            until(lambda url=cell["keycloak_url"]: do(answers(f"{url}/realms/master")), within=300)
        until(lambda: do(answers(f"{self.stack.about['console_url']}/readyz")))

    def _has_rows(self, query: str, *arguments: str) -> bool:
        while True:
            with suppress(*UNREACHABLE):
                return bool(sql(self.url, query, *arguments))
            time.sleep(0.3)

    def _insist(self, path: str, body: dict[str, Any]) -> httpx.Response:
        def answer() -> httpx.Response | None:
            with suppress(httpx.TransportError):
                if (reply := self.stack.client.post(path, json=body)).status_code < 500:
                    return reply
            return None

        return until(answer)

    def _undo(self, tenant: dict[str, str]) -> None:
        """A refusal may be of a repeat, whose first reply was lost."""
        reply = self._insist(f"/api/runs/{tenant['run_id']}/compensate", {})
        asked = "SELECT FROM audit WHERE action = 'compensate' AND run_id::text = $1"
        if reply.is_success or self._has_rows(asked, tenant["run_id"]):
            self.undone.add(tenant["subdomain"])


def measure() -> dict[str, Any]:
    with tempfile.TemporaryDirectory(prefix="tenantry-bench-") as folder:
        blueprint = _first_blueprint(Path(folder))
        with whole_stack({"TENANTRY_BLUEPRINT": str(blueprint)}, cells=2) as stack:
            chaos, began = Chaos(stack, random.Random(int(os.environ.get("SEED", "1")))), time.monotonic()
            chaos.order_under_fire(TENANTS // 2)
            behind = set(chaos.ordered) - chaos.undone
            _change(blueprint)
            restart(stack, "web", "worker")
            choices = {"preview": until_checked(stack.client)["preview"], "waves_by": "cell", "at_once": 1}
            roll_out = stack.client.post("/api/roll-outs", json=choices).raise_for_status().json()
            chaos.order_under_fire(TENANTS // 2)
            chaos.restore_and_move_under_fire()
            findings = audit(stack, chaos.ordered, chaos.undone, behind, chaos.moved)
            figures = {
                "tenants": {each["name"]: each["tenants"] for each in stack.client.get("/api/cells").json()["items"]},
                "undone": len(chaos.undone),
                "roll_out": stack.client.get(f"/api/roll-outs/{roll_out['id']}").json()["results"],
                "restored": len(chaos.restored),
                "moved": len(chaos.moved),
                "kills": 3 * len(KILLS),
                "kills_in_the_roll_out": chaos.kills_in_a_roll_out,
                "attempts": Counter(row["ending"] for row in sql(chaos.url, "SELECT ending FROM attempts")),
                "seconds": round(time.monotonic() - began),
            }
    for kind, names in findings.items():
        print(f"{kind}: {', '.join(names) or 'none'}")
    if any(names for kind, names in findings.items() if kind != "mail_sent_twice"):
        raise SystemExit(f"The audit failed. {figures}")
    return figures | {kind: len(names) for kind, names in findings.items()}


def _first_blueprint(folder: Path) -> Path:
    (folder / "sql").mkdir()
    (folder / "sql/V1__notes.sql").write_text("CREATE TABLE notes (title text);")
    text = DEFAULT.read_text().replace('"builtin:erp_import"', '{ sql = "sql" }')
    (folder / "blueprint.toml").write_text(f"{text}\n[backups]\nformer_copy_days = 0\n")
    return folder / "blueprint.toml"


def _change(blueprint: Path) -> None:
    """A setting, a role, and a migration that would show if it ran twice."""
    text = blueprint.read_text().replace("failureFactor = 10", "failureFactor = 7")
    blueprint.write_text(text.replace('roles = ["tenant-admin",', 'roles = ["auditor", "tenant-admin",'))
    blueprint.with_name("sql").joinpath("V2__first_note.sql").write_text("INSERT INTO notes VALUES ('Welcome');")
