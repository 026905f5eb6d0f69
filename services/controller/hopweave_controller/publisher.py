"""Get each batch of uplinks to the broker, and keep it until the broker has confirmed it."""

import asyncio
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Protocol

from google.protobuf.message import Message

from hopweave.v1.forwarding_pb2 import Status
from hopweave.v1.uplink_pb2 import Losses, Uplinks
from hopweave.wire.topics import Topics
from hopweave_controller.storage.partition import UplinkBatch

_REPLAYED = Uplinks(replayed=True).SerializeToString()
_REPLAY_DONE = Uplinks(replay_done=True, replayed=True).SerializeToString()


class Publishing(Protocol):
    """As much of an MQTT link as a controller uses."""

    up: asyncio.Event

    @property
    def backlog(self) -> int: ...

    @property
    def max_payload_bytes(self) -> int: ...

    def publish(
        self,
        topic: str,
        payload: bytes,
        *,
        retain: bool = False,
        qos: int = 1,
        confirmed: Callable[[], None] | None = None,
        refused: Callable[[], None] | None = None,
    ) -> bool: ...


class Output(Protocol):
    """A further way out for uplinks, such as a network server's protocol."""

    def send(self, uplinks: bytes, handed_on: Callable[[], None]) -> None:
        """Take a serialised `Uplinks` without blocking, and say when it is no longer held."""

    def note_status(self, eui: int, status: Status) -> None:
        """A gateway has come online, or gone."""

    async def serve(self, stop: asyncio.Event) -> None:
        """Work until `stop` is set, then drain and return."""


class Publisher:
    """A batch counts as confirmed once the broker has it and no output holds it any more."""

    def __init__(self, link: Publishing, topics: Topics, outputs: Sequence[Output] = ()) -> None:
        self._link, self._topics, self._outputs = link, topics, outputs
        self._awaited: dict[bytes, int] = {}
        """For each token, how many messages to the broker and outputs have yet to be answered."""
        self._unconfirmed: dict[tuple[bytes, int], bytes] = {}
        self._unsent: dict[tuple[bytes, int], None] = {}
        self.confirmed: list[bytes] = []
        """Tokens whose confirmation has yet to be recorded in the store."""

    @property
    def busy(self) -> bool:
        """Whether an output holds a batch, or a confirmation has yet to be recorded."""
        return bool(self.confirmed) or sum(self._awaited.values()) > len(self._unconfirmed)

    def deliver(self, batch: UplinkBatch) -> None:
        if batch.token in self._awaited or batch.token in self.confirmed:
            return
        messages = list(self._cut(batch.message, Uplinks))
        self._awaited[batch.token] = len(messages) + len(self._outputs)
        for part, message in enumerate(messages):
            self._unconfirmed[batch.token, part] = message
            self._send((batch.token, part))
        for output in self._outputs:
            output.send(batch.message, partial(self._answered, batch.token))

    def report_losses(self, message: bytes) -> None:
        for part in self._cut(message, Losses):
            self._link.publish(self._topics.losses, part)

    def reconnected(self) -> None:
        self._unsent = dict.fromkeys(self._unconfirmed)
        self.retry()

    def retry(self) -> None:
        """Send again what the link would not take, or the broker refused."""
        unsent, self._unsent = self._unsent, {}
        for key in unsent:
            if key in self._unconfirmed:
                self._send(key)

    def replay(self, messages: Sequence[bytes]) -> None:
        for part in self._cut(b"".join(messages), Uplinks):
            self._link.publish(self._topics.uplinks, part + _REPLAYED)

    def end_replay(self) -> None:
        self._link.publish(self._topics.uplinks, _REPLAY_DONE)

    def _cut(self, message: bytes, kind: type[Message]) -> Iterator[bytes]:
        """Into messages that the broker takes."""
        most = self._link.max_payload_bytes - len(_REPLAYED)
        if len(message) <= most:
            yield message
            return
        part = b""
        for field, items in kind.FromString(message).ListFields():
            for item in items:
                one = kind(**{field.name: [item]}).SerializeToString()
                if part and len(part) + len(one) > most:
                    yield part
                    part = b""
                part += one
        yield part

    def _send(self, key: tuple[bytes, int]) -> None:
        confirmed, refused = partial(self._confirm, key), partial(self._refused, key)
        message = self._unconfirmed[key]
        if not self._link.publish(
            self._topics.uplinks, message, confirmed=confirmed, refused=refused
        ):
            # One uplink that is over the broker's limit has been counted, and would never pass.
            (confirmed if len(message) > self._link.max_payload_bytes else refused)()

    def _refused(self, key: tuple[bytes, int]) -> None:
        self._unsent[key] = None

    def _confirm(self, key: tuple[bytes, int]) -> None:
        if self._unconfirmed.pop(key, None) is not None:
            self._answered(key[0])

    def _answered(self, token: bytes) -> None:
        self._awaited[token] -= 1
        if not self._awaited[token]:
            del self._awaited[token]
            self.confirmed.append(token)
