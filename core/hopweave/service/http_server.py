"""The one HTTP server: /healthz and /metrics, and any pages that a service adds to them."""

import json
import selectors
import socket
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, NamedTuple

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from hopweave.errors import HopweaveError
from hopweave.service.address import Address

_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; "
    "style-src 'unsafe-inline'; img-src data:; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class Reply(NamedTuple):
    body: bytes
    content_type: str = "application/json"
    status: HTTPStatus = HTTPStatus.OK


Health = Callable[[], Mapping[str, bool]]
"""Named conditions, all true in a healthy service."""
Pages = Callable[[str, str, str], Reply | None]
"""It is asked first, with a request's Host header, path and query."""


@contextmanager
def serving(address: Address, health: Health, pages: Pages = lambda *_: None) -> Iterator[Address]:
    """Yields the address, with its real port. Both functions are called from other threads."""

    class Handler(BaseHTTPRequestHandler):
        timeout = 5

        def do_GET(self) -> None:
            path, _, query = self.path.partition("?")
            reply = pages(self.headers.get("Host", ""), path, query) or _standard(path, health)
            self.send_response(reply.status)
            sized = {"Content-Type": reply.content_type, "Content-Length": str(len(reply.body))}
            for header in (sized | _HEADERS).items():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(reply.body)

        def log_message(self, format: str, *args: object) -> None:
            """Scrapes are not worth a log line."""

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        timeout = 0

        def handle_error(self, request: Any, client_address: Any) -> None:
            """A client that goes away is no error."""
            if not isinstance(sys.exception(), OSError):
                super().handle_error(request, client_address)

    try:
        server = Server(address, Handler)
    except OSError as error:
        raise HopweaveError(f"cannot listen on {address}: {error.strerror}") from error
    woken, waker = socket.socketpair()
    thread = threading.Thread(target=_accept, args=(server, woken), daemon=True)
    thread.start()
    with server, woken:
        try:
            yield Address(address.host, server.server_port)
        finally:
            waker.close()
            thread.join()


def _accept(server: ThreadingHTTPServer, until: socket.socket) -> None:
    """`serve_forever` would wake every so often, to see whether it should stop."""
    with selectors.DefaultSelector() as selector:
        selector.register(server, selectors.EVENT_READ)
        selector.register(until, selectors.EVENT_READ)
        while all(key.fileobj is server for key, _ in selector.select()):
            server.handle_request()


def _standard(path: str, health: Health) -> Reply:
    if path == "/metrics":
        return Reply(generate_latest(), CONTENT_TYPE_LATEST)
    if path == "/healthz":
        checks = dict(health())
        status = HTTPStatus.OK if all(checks.values()) else HTTPStatus.SERVICE_UNAVAILABLE
        return Reply(json.dumps(checks).encode(), status=status)
    return Reply(b"Not found\n", "text/plain", HTTPStatus.NOT_FOUND)
