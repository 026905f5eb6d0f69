"""What the dashboard serves: the page, its script, and the panels that the script asks for."""

import ipaddress
import json
import socket
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus
from importlib import resources
from urllib.parse import parse_qsl, urlsplit

from hopweave.service.http_server import Pages, Reply
from hopweave_lab.monitor.dashboard.panels import Choice, live_page


def routes(listen_host: str, panels: Callable[[Choice], dict[str, str]]) -> Pages:
    private = _is_loopback(listen_host)
    with suppress(OSError):
        private |= _is_loopback(socket.gethostbyname(listen_host))

    def answer(host: str, path: str, query: str) -> Reply | None:
        # Another site could otherwise point its own name at loopback, and read the page.
        if private and not _is_loopback(host, listen_host.lower()):
            return Reply(b"Open it as localhost or 127.0.0.1\n", "text/plain", HTTPStatus.FORBIDDEN)
        if path == "/":
            return Reply(live_page(panels(Choice())).encode(), "text/html; charset=utf-8")
        if path == "/live.js":
            return Reply((resources.files(__package__) / "live.js").read_bytes(), "text/javascript")
        if path == "/panels":
            return Reply(json.dumps(panels(Choice.parse(dict(parse_qsl(query))))).encode())
        return None

    return answer


def _is_loopback(authority: str, alias: str = "localhost") -> bool:
    with suppress(ValueError):
        host = urlsplit(f"//{authority}").hostname or authority
        return host in ("localhost", alias) or ipaddress.ip_address(host).is_loopback
    return False
