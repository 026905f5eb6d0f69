"""Pick out the events of one packet. It does no I/O."""

from collections import deque
from collections.abc import Iterable, Iterator

from hopweave_lab.traffic.events import Event
from hopweave_lab.traffic.identity import Identity, identity_of

_UNNUMBERED = ("header", "decoded")
_NAMING = ("order", "uplink", "loss")
_MOST_HELD = 50_000


class Follower:
    """Headers carry no number, so they are held until an order or an outcome gives one."""

    def __init__(self, packet: int | None) -> None:
        """Without a number, it follows the first packet that it sees from its header on."""
        self._packet = packet
        self._identity: Identity | None = None
        self._held: deque[Event] = deque(maxlen=_MOST_HELD)

    def pick(self, events: Iterable[Event]) -> Iterator[Event]:
        for event in events:
            if event["kind"] in _UNNUMBERED:
                if self._identity is None:
                    self._held.append(event)
                else:
                    yield from self._own([event], self._identity)
                continue
            if self._identity is None and event["kind"] in _NAMING:
                yield from self._learn(event)
            if self._packet is not None and event.get("packet") == self._packet:
                yield event

    def _learn(self, event: Event) -> Iterator[Event]:
        if self._packet in (None, event["packet"]):
            identity = identity_of(event)
            headers = self._own(self._held, identity)
            if headers or self._packet is not None:
                self._packet, self._identity = event["packet"], identity
                self._held.clear()
                yield from self._own(headers, identity)

    def _own(self, events: Iterable[Event], identity: Identity) -> list[Event]:
        return [e | {"packet": self._packet} for e in events if identity_of(e).is_near(identity)]
