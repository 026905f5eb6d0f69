"""The HTTP side: the page, its script, the panels that it asks for, health and metrics."""

import ipaddress
import json
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib import resources
from typing import Any, Protocol
from urllib.parse import parse_qsl, urlsplit

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from hopweave.errors import HopweaveError
from hopweave.service.address import Address
from hopweave_lab.monitor.dashboard.panels import Choice, live_page

_POLICY = (
    "default-src 'none'; script-src 'self'; connect-src 'self'; style-src 'unsafe-inline'; "
    "img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
_JSON = "application/json"


class View(Protocol):
    """Both methods are called from the server's threads."""

    def panels(self, choice: Choice) -> dict[str, str]: ...

    def health(self) -> dict[str, bool]: ...


class _Server(ThreadingHTTPServer):
    def __init__(self, address: Address, view: View) -> None:
        self.address_family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        super().__init__(address, _Handler)
        self.view, self.host = view, address.host.lower()
        self.is_private = _is_loopback(str(self.server_address[0]))

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A browser that goes away is no error."""
        if not isinstance(sys.exception(), OSError):
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 5

    def do_GET(self) -> None:
        view, (path, _, query) = self.server.view, self.path.partition("?")
        if self.server.is_private and not self._names_this_machine():
            self.send_error(HTTPStatus.FORBIDDEN, explain="Open it as localhost or 127.0.0.1")
        elif path == "/":
            self._reply("text/html; charset=utf-8", live_page(view.panels(Choice())).encode())
        elif path == "/live.js":
            self._reply("text/javascript", (resources.files(__package__) / "live.js").read_bytes())
        elif path == "/panels":
            panels = view.panels(Choice.parse(dict(parse_qsl(query))))
            self._reply(_JSON, json.dumps(panels).encode())
        elif path == "/healthz":
            checks = view.health()
            status = HTTPStatus.OK if all(checks.values()) else HTTPStatus.SERVICE_UNAVAILABLE
            self._reply(_JSON, json.dumps(checks).encode(), status)
        elif path == "/metrics":
            self._reply(CONTENT_TYPE_LATEST, generate_latest())
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def _names_this_machine(self) -> bool:
        """Another site could otherwise point its own name at loopback, and read the page."""
        with suppress(ValueError):
            host = urlsplit(f"//{self.headers.get('Host', '')}").hostname or ""
            return host in ("localhost", self.server.host) or _is_loopback(host)
        return False

    def _reply(self, content_type: str, body: bytes, status: HTTPStatus = HTTPStatus.OK) -> None:
        self.send_response(status)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Content-Security-Policy", _POLICY)
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: object) -> None:
        """A page asks every second."""


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return False


@contextmanager
def serving(address: Address, view: View) -> Iterator[Address]:
    """Yields the address, with the port that it got if it asked for 0."""
    try:
        server = _Server(address, view)
    except OSError as error:
        raise HopweaveError(f"cannot listen on {address}: {error.strerror}") from error
    threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
    try:
        yield Address(address.host, server.server_port)
    finally:
        server.shutdown()
        server.server_close()
