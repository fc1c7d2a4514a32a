"""A webhook on loopback that keeps what it is sent, and metrics as plain values."""

import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

from tests.servers import PATIENCE_S, wait_until


class Post(NamedTuple):
    path: str
    authorization: str | None
    body: object
    status: int
    arrived: float  # by the monotonic clock


class Webhook:
    """Answers with each of `statuses` in turn, and then with 200. While `answering` is clear, it does not answer."""

    def __init__(self, *statuses, tls=None, location=None, retry_after=None):
        self.posts, self.answering = [], threading.Event()
        self.answering.set()
        webhook, statuses = self, list(statuses)

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
                status = statuses.pop(0) if statuses else 200
                webhook.posts.append(Post(self.path, self.headers["Authorization"], body, status, time.monotonic()))
                webhook.answering.wait(PATIENCE_S)
                self.send_response(status)
                if location:
                    self.send_header("Location", location)
                if retry_after and status != 200:
                    self.send_header("Retry-After", retry_after)
                self.end_headers()

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self._server.handle_error = lambda *_: None
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.answering.set()
        self._server.shutdown()
        self._server.server_close()

    @property
    def accepted(self):
        return [post.body for post in self.posts if post.status == 200]

    def wait_for(self, count):
        wait_until(lambda: len(self.accepted) >= count, f"{count} posts")
        return self.accepted


def metric(agent, name, **labels):
    """The sum of an agent's samples that have this name and these labels; None if there are none."""
    found = [s.value for s in agent.samples() if s.metric.name == name and labels.items() <= s.labels.items()]
    return sum(found) if found else None
