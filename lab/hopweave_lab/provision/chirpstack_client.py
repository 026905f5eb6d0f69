"""Calls to ChirpStack's gRPC API, one at a time: its SQLite build locks under concurrent ones."""

import itertools
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import grpc
from chirpstack_api import api

from hopweave.errors import HopweaveError
from hopweave.service.address import Address

TOKEN_VARIABLE = "HOPWEAVE_CHIRPSTACK_TOKEN"

_TIMEOUT_S = 30
_PAUSES_S = (0.1, 0.2, 0.5, 1, 2, 4)
_PAGE = 100
_Code = grpc.StatusCode


class RefusedError(HopweaveError):
    """ChirpStack answers alike for a bad token, a lack of rights, and a thing that is not there."""


class ExistsError(HopweaveError):
    pass


class Client:
    def __init__(self, channel: Any, server: Address, token: str) -> None:
        self._channel, self._server = channel, server
        self._metadata = [("authorization", f"Bearer {token}")]
        self._stubs: dict[str, Any] = {}

    def call(self, service: str, method: str, request: Any) -> Any:
        """As in `call("Device", "Get", request)`. It waits out a locked database."""
        if service not in self._stubs:
            self._stubs[service] = getattr(api, f"{service}ServiceStub")(self._channel)
        pauses_s = iter(_PAUSES_S)
        while True:
            try:
                rpc = getattr(self._stubs[service], method)
                return rpc(request, metadata=self._metadata, timeout=_TIMEOUT_S)
            except grpc.RpcError as error:
                if not _is_locked(error) or not (pause_s := next(pauses_s, None)):
                    raise self._explain(error, f"{service}Service.{method}") from None
                time.sleep(pause_s)

    def find(self, service: str, request: Any) -> Any:
        """The answer to `Get`, or None if there is no such thing that the token may see."""
        try:
            return self.call(service, "Get", request)
        except RefusedError:
            return None

    def listed(self, service: str, request: Any) -> Iterator[Any]:
        request.limit = _PAGE
        for request.offset in itertools.count(0, _PAGE):
            page = self.call(service, "List", request).result
            yield from page
            if len(page) < _PAGE:
                return

    def _explain(self, error: Any, name: str) -> HopweaveError:
        code, details = error.code(), " ".join((error.details() or "").split())
        if code in (_Code.UNAUTHENTICATED, _Code.PERMISSION_DENIED, _Code.NOT_FOUND):
            return RefusedError(
                f"ChirpStack refused {name}: check that {TOKEN_VARIABLE} is an API key that may "
                "change this tenant. A tenant's own key needs --tenant with the tenant's ID"
            )
        if code in (_Code.UNAVAILABLE, _Code.DEADLINE_EXCEEDED, _Code.UNIMPLEMENTED):
            return HopweaveError(
                f"no ChirpStack API answers at {self._server}. It has the port of the web "
                f"interface, usually 8080, and needs --tls if that is HTTPS ({details})"
            )
        # The SQLite build reports a duplicate in the database's own words.
        exists = code == _Code.ALREADY_EXISTS or "UNIQUE constraint failed" in details
        kind = ExistsError if exists else HopweaveError
        return kind(f"ChirpStack failed {name}: {details or code.name}")


@contextmanager
def connected(
    server: str, token: str, *, tls: bool = False, ca_file: Path | None = None
) -> Iterator[Client]:
    # Neither mistake is quoted, as either may hold a secret.
    if not set(server).isdisjoint("@/") or not (address := Address.parse(server)).port:
        raise HopweaveError("--server takes HOST:PORT, such as 127.0.0.1:8080")
    if not re.fullmatch(r"[!-~]+", token := token.strip()):
        raise HopweaveError(f"set {TOKEN_VARIABLE} to the token of a ChirpStack API key")
    # The token goes to the server that was named, whatever proxy the environment has.
    target, options = f"dns:///{address}", [("grpc.enable_http_proxy", 0)]
    if tls or ca_file:
        credentials = grpc.ssl_channel_credentials(ca_file.read_bytes() if ca_file else None)
        channel = grpc.secure_channel(target, credentials, options)
    else:
        channel = grpc.insecure_channel(target, options)
    with channel:
        yield Client(channel, address, token)


def _is_locked(error: Any) -> bool:
    """A lock that is met while the token is checked comes without a word."""
    details = error.details()
    return error.code() == _Code.INTERNAL and (not details or "locked" in details)
