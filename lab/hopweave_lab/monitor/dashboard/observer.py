"""What can be told of a network from its messages. It does no I/O, and is told the time."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from hopweave.service.drops import drop
from hopweave.v1.calibration_pb2 import Calibration, GatewayCalibration
from hopweave.v1.forwarding_pb2 import FEATURE_REPAIR, Command, Report, Status
from hopweave.v1.uplink_pb2 import Loss, Losses, Uplink, Uplinks
from hopweave.wire.forwarding import Fragments, Headers, Orders, read_releases
from hopweave.wire.table import MalformedError
from hopweave.wire.topics import ANY_GATEWAY, Topics
from hopweave_lab.harness.mqtt_frames import PUBLISH, Frame
from hopweave_lab.html.sites import Site
from hopweave_lab.monitor.dashboard.bounds import Latest, Sampler
from hopweave_lab.monitor.dashboard.packets import RecentPackets
from hopweave_lab.traffic.backhaul.shares import Kind, contents_of, publish_bytes
from hopweave_lab.traffic.decoder import Message
from hopweave_lab.traffic.identity import Radio, Radios
from hopweave_lab.traffic.packet_trace import PacketTrace, loss_reason

HISTORY_S = 60
MAX_GATEWAYS = 4096

_MAX_IDS = 100_000
# In MQTT 5: the properties of a message whose topic has an alias, and a packet id with its PUBACK.
_ALIAS_BYTES, _ACKNOWLEDGEMENT_BYTES = 4, 6


@dataclass
class Counts:
    """Of one second, or of all the time."""

    delivered: int = 0
    lost: int = 0
    soft: int = 0
    """Of those delivered, the ones that soft pooling saved."""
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
        self.filters = [
            *(topic(ANY_GATEWAY) for topic in (topics.status, topics.up, topics.down)),
            *(topics.orders, topics.uplinks, topics.losses, topics.calibration),
        ]
        self.last_packet_us = now_us
        self.total = Counts()
        self.seconds: Latest[int, Second] = Latest(HISTORY_S + 2)
        self.sites: dict[int, Site] = {}
        self.calibration: dict[int, GatewayCalibration] = {}
        self.bytes: Counter[str] = Counter()
        self.reasons: Counter[str] = Counter()
        self.packets = RecentPackets()
        self.unreadable = 0
        self._online = 0
        self._repairing: set[int] = set()
        """The gateways online that take commands at QoS 0."""
        self._ids: Latest[int, None] = Latest(_MAX_IDS)
        self._uplink_sampler, self._loss_sampler = Sampler(), Sampler()

    def connected(self) -> None:
        """A broker that was restarted has forgotten the wills, so what was known is stale."""
        for site in self.sites.values():
            site.online = False
        self._online, self._repairing = 0, set()

    def receive(self, message: Message) -> None:
        try:
            if message.carries not in (Uplinks, Losses, Calibration):
                self._crossed(message)
                return
            batch: Any = message.decode()
            if isinstance(batch, Calibration):
                self._calibrated(batch)
                return
            for item in batch.uplinks if isinstance(batch, Uplinks) else batch.losses:
                self._ended(item, message.time_us)
        except MalformedError as error:
            self._unreadable(error)

    def _crossed(self, message: Message) -> None:
        """A message as it must have crossed the backhaul, split as a run's summary splits it."""
        (now_us, topic, payload), eui = message, message.gateway
        body, times = message.decode(), self._online if eui is None else 1
        if isinstance(body, Command):
            acknowledged = times - (len(self._repairing) if eui is None else eui in self._repairing)
        else:
            acknowledged = not (isinstance(body, Report) and body.sequence)
        size = publish_bytes("", payload, extra=_ALIAS_BYTES)
        contents = contents_of(Frame(now_us, eui or 0, True, PUBLISH, size, topic, payload))
        self.bytes[Kind.ACKNOWLEDGEMENT] += _ACKNOWLEDGEMENT_BYTES * acknowledged
        for kind, _, *sizes in contents.shares:
            self.bytes[kind] += sum(sizes) * times
        match body:
            case Command():
                self.packets.ordered(Orders.read(body.orders), now_us)
                self.packets.released(read_releases(body))
            case Status() if site := self._site(eui or 0):
                self._online += body.online - site.online
                self._repairing.discard(site.eui)
                if body.online and body.features & FEATURE_REPAIR:
                    self._repairing.add(site.eui)
                site.update(body)
            case Report() if site := self._site(eui or 0):
                Headers.count_rows(body.headers)
                Fragments.count_rows(body.fragments)
                self.packets.reported(site.eui, body.SerializeToString(), now_us)
                self._online += not site.online
                site.online, site.traffic = True, site.traffic + size

    def _calibrated(self, message: Calibration) -> None:
        self.calibration = {gateway.eui: gateway for gateway in message.gateways[:MAX_GATEWAYS]}
        self.packets.radios = Radios(
            {eui: Radio.of(g.correction) for eui, g in self.calibration.items() if not g.fixed}
        )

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
                trace = PacketTrace.of(item)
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
            counts.soft += item.HasField("soft")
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
