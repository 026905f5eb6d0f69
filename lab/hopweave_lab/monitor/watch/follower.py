"""Pick out the events of one packet. It does no I/O."""

from collections.abc import Iterable, Iterator

from hopweave_lab.traffic.events import Event
from hopweave_lab.traffic.identity import Identity, Sightings, identity_of

_UNNUMBERED = ("header", "decoded")
_NAMING = ("order", "uplink", "loss")
_MOST_HELD = 50_000


class Follower:
    """Headers carry no number, so they are held until an order or an outcome gives one.

    A header from a gateway that is not yet calibrated is shown once its correction has come.
    """

    def __init__(self, packet: int | None) -> None:
        """Without a number, it follows the first packet that it sees from its header on."""
        self._packet = packet
        self._identity: Identity | None = None
        self._headers: Sightings[Event] = Sightings(_MOST_HELD)
        self._shown: list[Event] = []

    def pick(self, events: Iterable[Event]) -> Iterator[Event]:
        for event in events:
            self._headers.note(event)
            if event["kind"] in _UNNUMBERED:
                identity = identity_of(event)
                if self._identity is None or self._identity.word == identity.word:
                    self._headers.add(int(event["gateway"], 16), identity, event)
            elif event["kind"] in _NAMING and self._packet in (None, event["packet"]):
                identity = identity_of(event)
                if self._packet is not None or self._headers.of(identity):
                    self._packet, self._identity = event["packet"], identity
            yield from self._new_headers()
            if self._packet is not None and event.get("packet") == self._packet:
                yield event

    def _new_headers(self) -> Iterator[Event]:
        for header in self._headers.of(self._identity) if self._identity else ():
            if not any(header is shown for shown in self._shown):
                self._shown.append(header)
                yield header | {"packet": self._packet}
