"""Serving the page on the loopback address.

A page asks for the whole view a few times a second. The server keeps nothing for it, so no page can be late
or hold anything up, and a tunnel may use any port. Bokeh's own server would do neither.
"""

import errno
import socketserver
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from typing import Any
from urllib.parse import urlsplit

from wpaircomp.errors import InputError
from wpaircomp.record.layout import to_json
from wpaircomp.watch.follower import Follower
from wpaircomp.watch.plots import empty_plots

USUAL_PORT = 8642
_SLOW_PAGE_S, _OTHER_PAGES_S = 5.0, 1.0  # a browser lets a hidden page ask once a second
_LOOPBACK = "127.0.0.1"
_OWN_NAMES = (_LOOPBACK, "localhost", "::1")  # a web site that points its own name here gets nothing
_POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:"
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "json": "application/json"}


class PageServer(socketserver.ThreadingTCPServer):
    """With no `port` it takes the usual one, or any other if that is taken."""

    daemon_threads = True
    allow_reuse_address = sys.platform != "win32"  # there, it would share a port that is in use
    request_queue_size = 32

    def __init__(self, follower: Follower, port: int | None) -> None:
        self.follower = follower
        self._closing, self._asked_at, self._told = False, -float("inf"), threading.Event()
        try:
            super().__init__((_LOOPBACK, USUAL_PORT if port is None else port), _Handler)
        except OSError as error:
            if port is not None:
                why = "is taken" if error.errno == errno.EADDRINUSE else f"cannot be used ({error.strerror})"
                raise InputError(f"port {port} {why}: choose another --port, or leave it out") from None
            super().__init__((_LOOPBACK, 0), _Handler)
        own = files("wpaircomp.watch") / "static"
        self.files = {name: (own / name).read_bytes() for name in ("index.html", "page.css", "page.js")}
        self.files["bokeh.js"] = (files("bokeh") / "server/static/js/bokeh.min.js").read_bytes()
        self.files["plots.json"] = to_json(empty_plots())

    @property
    def address(self) -> str:
        return f"http://{_LOOPBACK}:{self.server_address[1]}/"

    @contextmanager
    def serving(self) -> Iterator[None]:
        threading.Thread(target=self.serve_forever, args=(0.1,), daemon=True).start()
        try:
            yield
        finally:
            self.shutdown()
            self.server_close()

    def content(self, name: str) -> bytes | None:
        if name != "view.json":
            return self.files.get(name)
        self._asked_at, closing = time.monotonic(), self._closing
        content = to_json({"closing": closing, **vars(self.follower.view())})
        if closing:
            self._told.set()
        return content

    def give_last_view(self) -> None:
        """To any pages that are open, which then stop asking."""
        self._closing = True
        if time.monotonic() < self._asked_at + _SLOW_PAGE_S and self._told.wait(_SLOW_PAGE_S):
            time.sleep(_OTHER_PAGES_S)

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # which only means that a page has gone
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: PageServer
    timeout = 30  # seconds, for a page that neither asks nor reads

    def do_GET(self) -> None:
        try:
            host = urlsplit(f"//{self.headers.get('Host', '')}").hostname
        except ValueError:
            host = None
        if host not in _OWN_NAMES:
            return self.send_error(HTTPStatus.FORBIDDEN, "Open this page at localhost, or through a tunnel")
        name = self.path.partition("?")[0].removeprefix("/") or "index.html"
        if (content := self.server.content(name)) is None:
            return self.send_error(HTTPStatus.NOT_FOUND)
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", f"{_TYPES[name.rpartition('.')[2]]}; charset=utf-8")
        self.send_header("Content-Length", str(len(content)))
        self.send_header("Content-Security-Policy", _POLICY)
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, format: str, *args: Any) -> None:
        """A line for each request would bury the run's own."""
