"""An application on the uplink topic, which catches up after it has been cut off."""

import asyncio
import time
from collections import OrderedDict
from collections.abc import Callable

from hopweave.mqtt.broker import Broker
from hopweave.service.drops import drop
from hopweave.service.lifecycle import running
from hopweave.v1.uplink_pb2 import Loss, Losses, Replay, Uplink, Uplinks
from hopweave.wire.table import MalformedError
from hopweave.wire.topics import Topics
from hopweave_lab.traffic.decoder import Message
from hopweave_lab.traffic.subscriber import subscriber

_ASK_EVERY_S = 1.0
# Two minutes of the paper's highest load, under which a controller keeps one.
_REMEMBERED = 500_000


class Listener:
    def __init__(
        self,
        broker: Broker,
        topics: Topics,
        *,
        on_uplink: Callable[[Uplink], None],
        on_loss: Callable[[Loss], None] = lambda _: None,
        connect_timeout_s: float = 0,
        missed_s: float | None = None,
    ) -> None:
        """With `missed_s`, it begins by asking for the uplinks of that long before."""
        self._topics, self._on_uplink, self._on_loss = topics, on_uplink, on_loss
        self._heard_s = time.monotonic()
        self._ids: OrderedDict[int, None] = OrderedDict()
        self._gap_began_s = None if missed_s is None else self._heard_s - missed_s
        filters, options = [topics.uplinks, topics.losses], {"connect_timeout_s": connect_timeout_s}
        self.link = subscriber(broker, filters, self._heard, on_connect=self._connected, **options)

    @property
    def caught_up(self) -> bool:
        return self.link.up.is_set() and self._gap_began_s is None

    async def run(self) -> None:
        async with running(self.link.run()):
            while True:
                await asyncio.sleep(_ASK_EVERY_S)
                self._ask()

    def _connected(self) -> None:
        if self.link.connections > 1 and self._gap_began_s is None:
            # Nothing before the last message that came can have been lost.
            self._gap_began_s = self._heard_s
        self._ask()

    def _ask(self) -> None:
        if self._gap_began_s is not None:
            last_ms = min(
                round((time.monotonic() - self._gap_began_s + _ASK_EVERY_S) * 1000), 2**31
            )
            self.link.publish(self._topics.replay, Replay(last_ms=last_ms).SerializeToString())

    def _heard(self, message: Message) -> None:
        self._heard_s = time.monotonic()
        try:
            if isinstance(batch := message.decode(), Losses):
                for loss in batch.losses:
                    self._on_loss(loss)
            elif isinstance(batch, Uplinks):
                for uplink in batch.uplinks:
                    # A repeat that nobody asked for is passed on, so that it is counted.
                    if self._is_new(uplink) or not batch.replayed:
                        self._on_uplink(uplink)
                if batch.replay_done:
                    self._gap_began_s = None
        except MalformedError as error:
            drop("malformed_message", detail=str(error))

    def _is_new(self, uplink: Uplink) -> bool:
        if (key := hash(uplink.id)) in self._ids:
            return False
        self._ids[key] = None
        if len(self._ids) > _REMEMBERED:
            self._ids.popitem(last=False)
        return True
