"""What the examples share. Like them, it imports nothing from Tenantry.

Each example takes the data folder of a running `tenantry up` as its argument; by default `.tenantry`.
"""

import json
import sys
import threading
import time
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

import httpx
import redis

Json = dict[str, Any]


def connect() -> tuple[httpx.Client, redis.Redis]:
    described = Path(sys.argv[1] if sys.argv[1:] else ".tenantry") / "stack.json"
    if not described.exists():
        sys.exit(f"There is no {described}. Start scripts/up first.")
    stack = json.loads(described.read_text())
    api = httpx.Client(base_url=stack["console_url"], headers={"authorization": f"Bearer {stack['api_token']}"})
    return api, redis.Redis.from_url(stack["env"]["TENANTRY_REDIS_URL"])


def serve(handle: Callable[[list[str], Json], tuple[int, Json]]) -> str:
    """Starts a service that passes each request's path and body to `handle`, and returns its address."""
    answered: dict[str, tuple[int, Json]] = {}

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            body, key = (
                json.loads(self.rfile.read(int(self.headers["content-length"]))),
                self.headers["idempotency-key"],
            )
            status, reply = answered.get(key) or handle(self.path.strip("/").split("/"), body)
            if status < 300:  # so that a call whose reply was lost takes effect once
                answered[key] = status, reply
            self.send_response(status)
            self.end_headers()
            self.wfile.write(json.dumps(reply).encode())

        def log_message(self, *arguments: Any) -> None:
            pass

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return f"http://127.0.0.1:{server.server_port}"


def wait_for(look: Callable[[], Any]) -> Any:
    for _ in range(600):
        if found := look():
            return found
        time.sleep(0.1)
    sys.exit("Nothing happened for a minute. The console's Messages page may say why.")


def follow(api: httpx.Client, flow_id: str) -> None:
    path = f"/api/orchestrations/details/{flow_id}"
    flow = wait_for(lambda: (found := api.get(path).json())["status"] in ("COMPLETED", "UNDONE", "FAILED") and found)
    print(f"{flow['status']}  {api.base_url.join(f'/runs/{flow_id}')}")
    for step in flow["steps"]:
        print(f"  {step['stepName']}: {step['status']} after {step['retryCount']} retries")
