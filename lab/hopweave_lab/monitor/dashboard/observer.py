"""What can be told of a network from its messages. It does no I/O, and is told the time."""

from collections import Counter
from dataclasses import dataclass, field

from hopweave.service.drops import drop
from hopweave.v1.forwarding_pb2 import Command, Report, Status
from hopweave.v1.uplink_pb2 import Loss, Losses, Uplink, Uplinks
from hopweave.wire.forwarding import MAX_MESSAGE_BYTES, Orders
from hopweave.wire.table import MalformedError, parse
from hopweave.wire.topics import ANY_GATEWAY, Topics
from hopweave_lab.html.sites import Site
from hopweave_lab.monitor.dashboard.bounds import Latest, Sampler
from hopweave_lab.monitor.dashboard.packets import RecentPackets
from hopweave_lab.traffic.backhaul.capture import PUBLISH, Frame
from hopweave_lab.traffic.backhaul.shares import Kind, contents_of
from hopweave_lab.traffic.packet_trace import PacketTrace, loss_reason

HISTORY_S = 60
MAX_GATEWAYS = 4096

_MAX_IDS = 100_000
_PUBACK_BYTES = 4


@dataclass
class Counts:
    """Of one second, or of all the time."""

    delivered: int = 0
    lost: int = 0
    weight: int = 0
    """How many delivered packets the sample stands for."""
    pooled_weight: float = 0

    @property
    def pooled(self) -> int:
        """An estimate of the delivered packets that no one gateway could have decoded."""
        return round(self.delivered * self.pooled_weight / max(self.weight, 1))


@dataclass
class Second(Counts):
    latencies_ms: list[tuple[float, int]] = field(default_factory=list)
    """From a packet's end until it was decoded, each with its weight."""


class Observer:
    def __init__(self, topics: Topics, now_us: int) -> None:
        self._topics = topics
        self.filters = [
            *(topic(ANY_GATEWAY) for topic in (topics.status, topics.up, topics.down)),
            *(topics.orders, topics.uplinks, topics.losses),
        ]
        self.last_packet_us = now_us
        self.total = Counts()
        self.seconds: Latest[int, Second] = Latest(HISTORY_S + 2)
        self.sites: dict[int, Site] = {}
        self.bytes: Counter[str] = Counter()
        self.reasons: Counter[str] = Counter()
        self.packets = RecentPackets()
        self.unreadable = 0
        self._online = 0
        self._ids: Latest[int, None] = Latest(_MAX_IDS)
        self._uplink_sampler, self._loss_sampler = Sampler(), Sampler()

    def connected(self) -> None:
        """A broker that was restarted has forgotten the wills, so what was known is stale."""
        for site in self.sites.values():
            site.online = False
        self._online = 0

    def receive(self, topic: str, data: bytes, now_us: int) -> None:
        try:
            self._receive(topic, data, now_us)
        except MalformedError as error:
            self._unreadable(error)

    def _receive(self, topic: str, data: bytes, now_us: int) -> None:
        if topic == self._topics.uplinks:
            for uplink in parse(Uplinks, data).uplinks:
                self._ended(uplink, now_us)
        elif topic == self._topics.losses:
            for loss in parse(Losses, data).losses:
                self._ended(loss, now_us)
        elif len(data) > MAX_MESSAGE_BYTES:
            raise MalformedError(f"a message of {len(data)} bytes is over the limit")
        elif topic == self._topics.orders:
            self._crossed(Frame(now_us, 0, False, *_published(topic, data)), times=self._online)
        elif place := self._topics.gateway_of(topic):
            eui, leaf = place
            if leaf == "status":
                self._status(eui, parse(Status, data))
            self._crossed(Frame(now_us, eui, leaf != "down", *_published(topic, data)))
        else:
            raise MalformedError("a topic does not name a gateway")

    def _status(self, eui: int, status: Status) -> None:
        if site := self._site(eui):
            self._online += status.online - site.online
            site.update(status)

    def _crossed(self, frame: Frame, times: int = 1) -> None:
        """A message as it must have crossed the backhaul, split as a run's summary splits it."""
        contents = contents_of(frame)
        self.bytes[Kind.ACKNOWLEDGEMENT] += _PUBACK_BYTES * times
        for kind, _, *sizes in contents.shares:
            self.bytes[kind] += sum(sizes) * times
        if contents.shares[0].kind is Kind.OTHER:
            raise MalformedError("a report or a command is empty, or cannot be read")
        if isinstance(contents.message, Report):
            self.packets.reported(frame.gateway, frame.payload, frame.time_us)
            if site := self._site(frame.gateway):
                self._online += not site.online
                site.online, site.traffic = True, site.traffic + frame.size
        elif isinstance(contents.message, Command) and contents.message.HasField("orders"):
            self.packets.ordered(Orders.read(contents.message.orders), frame.time_us)

    def _site(self, eui: int) -> Site | None:
        if eui not in self.sites:
            if len(self.sites) >= MAX_GATEWAYS:
                drop("too_many_gateways")
                return None
            self.sites[eui] = Site(eui, online=False)
        return self.sites[eui]

    def _ended(self, item: Uplink | Loss, now_us: int) -> None:
        number, delivered = item.transmission.packet, isinstance(item, Uplink)
        identity = hash(
            item.id if isinstance(item, Uplink) else (number, item.transmission.payload_start_us)
        )
        if identity in self._ids:
            return
        sampler = self._uplink_sampler if delivered else self._loss_sampler
        weight, trace = sampler.weight(now_us // 1_000_000), None
        if weight or self.packets.is_shown(number):
            try:
                trace = (
                    PacketTrace.of_uplink(item)
                    if isinstance(item, Uplink)
                    else PacketTrace.of_loss(item)
                )
            except MalformedError as error:
                self._unreadable(error)
                return
        self._ids.put(identity, None)
        self.packets.close(number, trace)
        self.last_packet_us = now_us
        second = self._second(now_us)
        if isinstance(item, Loss):
            self.reasons[loss_reason(item)] += 1
            self.total.lost += 1
            second.lost += 1
            return
        for counts in (self.total, second):
            counts.delivered += 1
            if trace and weight:
                counts.weight += weight
                counts.pooled_weight += weight * trace.needed_pooling
        if weight:
            late_us = item.decoded_us - item.transmission.end_us
            second.latencies_ms.append((late_us / 1000, weight))

    def _second(self, now_us: int) -> Second:
        if (second := now_us // 1_000_000) not in self.seconds:
            self.seconds.put(second, Second())
        return self.seconds[second]

    def _unreadable(self, error: MalformedError) -> None:
        self.unreadable += 1
        drop("malformed_message", detail=str(error))


def _published(topic: str, data: bytes) -> tuple[int, int, str, bytes]:
    """The type, size, topic and payload of a PUBLISH at QoS 1 in MQTT 5, without properties."""
    remaining = 2 + len(topic) + 2 + 1 + len(data)
    return PUBLISH, 1 + -(-remaining.bit_length() // 7) + remaining, topic, data
