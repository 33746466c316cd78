"""A real HTTP server that notes what it is sent."""

import json
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


@contextmanager
def receiver(statuses=(), answer=lambda path: {}):
    """Answers with `statuses` first, each perhaps with headers, and from then on with 200 and `answer(path)`."""
    first = [each if isinstance(each, tuple) else (each, {}) for each in statuses]

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["content-length"] or 0))
            status, headers = first.pop(0) if first else (200, {})
            status = status(self) if callable(status) else status
            read = body if "protobuf" in self.headers.get("content-type", "") else json.loads(body or "null")
            server.calls.append((self.command, self.path, self.headers, read, time.monotonic()))
            if status == 200:
                server.accepted.append((dict(self.headers), body))
            self.send_response(status)
            for header in headers.items():
                self.send_header(*header)
            self.end_headers()
            said = answer(self.path)
            self.wfile.write(said if isinstance(said, bytes) else json.dumps(said).encode())

        do_PUT = do_DELETE = do_POST

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.calls, server.accepted, server.url = [], [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        try:
            yield server
        finally:
            server.shutdown()
