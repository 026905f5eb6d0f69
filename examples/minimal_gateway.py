"""A gateway for the broadcast policy, from protocol.md alone. Comments name its rules.

Of the features it has CALIBRATION, which real hardware needs. It uses paho-mqtt and the
generated messages, and is written to be read, not to be fast.

    hopweave conformance gateway -- python examples/minimal_gateway.py
"""

import operator
import os
import socket
import struct
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from google.protobuf.message import DecodeError
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from air_format import BIT_US, FRAGMENT_US, HEADER_BITS, HEADER_US, SLOT_HZ, Header, decode_header
from hopweave.v1.feed_pb2 import Attach, Bursts, Welcome
from hopweave.v1.forwarding_pb2 import FEATURE_CALIBRATION, Command, Correction, Report, Status

LOOKBACK_US, TOLERANCE_US, TOLERANCE_HZ, MAX_ROWS = 15_000_000, 2000, SLOT_HZ / 4, 2000
MOST_DRIFT_HZ_PER_US, MOST_RESIDUAL_HZ = 50e-6, 32_767

# The columns of each table, with their types in the notation of `struct`.
IDENTITY = {"channel_hz": "I", "word": "I", "grid_offset": "b", "payload_start_us": "q"}
IDENTITY |= {"residual_hz": "h"}
LEVELS = {"rssi_dbm": "h", "snr_db": "b"}
BURSTS = {"start_us": "q", "frequency_hz": "I", "bit_count": "B", **LEVELS, "bits": "15s"}
COLUMNS = {
    "headers": IDENTITY | LEVELS,
    "orders": {"packet": "I"} | IDENTITY,
    "fragments": {"packet": "I", "fragment": "B", "lag_us": "h", **LEVELS, "bits": "6s"},
}

Row = tuple[Any, ...]


class Hop(NamedTuple):
    packet: int
    fragment: int
    start_us: int
    frequency_hz: float
    bit_count: int


class Carrier(NamedTuple):
    """How far off its hops a drifting packet was last found to be, and when."""

    error_hz: float
    at_us: int


def read_table(message: object, columns: dict[str, str]) -> list[Row]:
    """A table whose columns do not line up is dropped (G22, G24)."""
    try:
        values = [
            struct.iter_unpack(f"<{kind}", getattr(message, n)) for n, kind in columns.items()
        ]
        return [tuple(value for (value,) in row) for row in zip(*values, strict=True)]
    except (struct.error, ValueError):
        return []


class Gateway:
    def __init__(self, eui: str, root: str) -> None:
        self.eui, self.own = int(eui, 16), f"{root}/gw/{eui}"
        self.filters = [f"{root}/orders", f"{self.own}/down"]
        self.lock = threading.Lock()
        self.channels_hz: list[int] = []
        self.clock_us = 0
        self.bursts: list[Row] = []
        self.headers: list[Row] = []
        self.hops: list[Hop] = []
        self.carriers: dict[int, Carrier] = {}
        self.known: dict[int, Row | None] = {}
        """Each packet's order, or None once it is released. A real gateway forgets them in time."""
        self.correction = Correction()
        self.mqtt = Client(CallbackAPIVersion.VERSION2, f"gw-{eui}")
        self.mqtt.will_set(
            f"{self.own}/status", Status(name=eui).SerializeToString(), 1, True
        )  # G17
        self.mqtt.reconnect_delay_set(0.1, 1)  # type: ignore[arg-type]
        self.mqtt.on_connect = lambda *_: self.locked(self.connected)
        self.mqtt.on_message = lambda _c, _u, message: self.locked(self.commanded, message.payload)

    def locked(self, method: Any, *arguments: object) -> None:
        with self.lock, suppress(DecodeError):  # G22, G24
            method(*arguments)

    def connected(self) -> None:
        self.mqtt.subscribe([(topic, 1) for topic in self.filters])  # G7
        status = Status(online=True, lookback_ms=LOOKBACK_US // 1000, features=FEATURE_CALIBRATION)
        self.mqtt.publish(f"{self.own}/status", status.SerializeToString(), 1, retain=True)  # G2
        self.resync()  # G16

    def resync(self) -> None:  # G15
        self.report("headers", self.headers)
        self.ask_for_orders()

    def ask_for_orders(self, since_ms: int = 0) -> None:
        self.hops, self.carriers, self.known = [], {}, {}
        self.send(Report(wants_orders=True, orders_since_ms=since_ms))

    def commanded(self, data: bytes) -> None:
        command = Command.FromString(data)
        if command.resync:
            self.resync()
        if command.HasField("correction"):
            self.correct(command.correction)
        if not (drifts := bool(command.orders.residual_hz)):
            command.orders.residual_hz = bytes(2 * len(command.orders.grid_offset))
        for packet, *order in read_table(command.orders, COLUMNS["orders"]):
            self.follow(packet, tuple(order), drifts)
        self.release({packet for (packet,) in read_table(command, {"releases": "I"})})
        self.match()  # G5

    def correct(self, new: Correction) -> None:  # G30
        moved_us = new.at_us + new.clock_offset_us - self.radio_us(new.at_us)
        moved_ppb, self.correction = new.carrier_ppb - self.correction.carrier_ppb, new
        if abs(moved_us) > 1000 or abs(moved_ppb) > 90:
            self.ask_for_orders(new.wrong_for_ms)

    def radio_us(self, network_us: int) -> int:
        gained_us = (network_us - self.correction.at_us) * self.correction.clock_rate_ppb / 1e9
        return network_us + self.correction.clock_offset_us + round(gained_us)

    def follow(self, packet: int, order: Row, drifts: bool) -> None:
        channel_hz, word, offset, start_us, residual_hz = order
        header = Header(word)
        if not (header.is_possible(offset) and channel_hz and 0 < start_us < 1 << 52):  # G23
            return
        if self.known.get(packet, ()) in (order, None):  # G11, G13
            return
        self.known[packet], start_us = order, self.radio_us(start_us)
        self.hops = [hop for hop in self.hops if hop.packet != packet]  # G31
        if drifts:
            self.carriers[packet] = Carrier(0, start_us - 2 * HEADER_US)
        sizes, scale = header.fragment_sizes(), 1 + self.correction.carrier_ppb / 1e9
        for n, slot in enumerate(header.slots(offset, 4 + len(sizes))[4:]):
            frequency_hz = (channel_hz + slot * SLOT_HZ + residual_hz) * scale
            self.hops.append(Hop(packet, n, start_us + n * FRAGMENT_US, frequency_hz, sizes[n] + 2))

    def release(self, packets: set[int]) -> None:
        self.known |= dict.fromkeys(packets)  # G13
        self.hops = [hop for hop in self.hops if hop.packet not in packets]  # G12

    def heard(self, data: bytes) -> None:
        message = Bursts.FromString(data)
        if message.clock_us < self.clock_us - 10_000_000:  # G19
            self.bursts, self.headers = [], []
            self.resync()
        self.clock_us = message.clock_us
        for burst in read_table(message, BURSTS):
            if burst[2] == HEADER_BITS:
                self.heard_header(*burst)
            else:
                self.bursts.append(burst)
        self.match()
        self.forget(self.clock_us - LOOKBACK_US)

    def forget(self, before_us: int) -> None:  # G14
        def end_us(word: int, start_us: int) -> int:
            return start_us + len(Header(word).fragment_sizes()) * FRAGMENT_US

        self.bursts = [burst for burst in self.bursts if burst[0] >= before_us]
        self.headers = [
            h for h in self.headers if h[3] > before_us or end_us(h[1], h[3]) > before_us
        ]

    def heard_header(
        self, start_us: int, hz: int, _: int, rssi: int, snr: int, bits: bytes
    ) -> None:
        if not (header := decode_header(bits)):  # G20
            return
        slot = header.slots(0, 4)[3 - header.countdown] + header.countdown % 2 / 2
        origin_hz, half = round(hz - slot * SLOT_HZ), header.grid_step // 2
        channel_hz = min(self.channels_hz, key=lambda centre: abs(origin_hz - centre))
        offset = min(max(round((channel_hz - origin_hz) / SLOT_HZ), -half), half - 1)
        residual_hz = origin_hz - round(channel_hz - offset * SLOT_HZ)  # G29
        payload_us = start_us + (header.countdown + 1) * HEADER_US
        if abs(residual_hz) <= MOST_RESIDUAL_HZ:  # G20
            self.announce((channel_hz, header.word, offset, payload_us, residual_hz, rssi, snr))

    def announce(self, header: Row) -> None:
        if not any(self.is_same_packet(header, other) for other in self.headers):  # G25
            self.headers.append(header)
            self.report("headers", [header])  # G3

    def is_same_packet(self, one: Row, other: Row) -> bool:
        channel_hz, _, offset, start_us, residual_hz, *_ = map(operator.sub, one, other)
        apart_hz, words = channel_hz - offset * SLOT_HZ + residual_hz, one[1] ^ other[1]
        return not words & ~0b1100 and abs(start_us) <= TOLERANCE_US and abs(apart_hz) < SLOT_HZ / 2

    def match(self) -> None:
        """Look at each hop once, when every burst that could lie on it has ended."""

        def is_over(hop: Hop) -> bool:
            return hop.start_us + hop.bit_count * BIT_US + TOLERANCE_US <= self.clock_us

        over = [hop for hop in self.hops if is_over(hop)]
        self.hops = [hop for hop in self.hops if not is_over(hop)]
        self.report("fragments", [row for hop in over for row in self.on_hop(hop)])  # G4, G6

    def on_hop(self, hop: Hop) -> Iterator[Row]:  # G8, G9, G10
        error_hz, at_us = self.carriers.get(hop.packet, Carrier(0, hop.start_us))
        reach_hz = TOLERANCE_HZ + MOST_DRIFT_HZ_PER_US * (hop.start_us - at_us)  # G29
        for start_us, frequency_hz, bit_count, rssi, snr, bits in self.bursts:
            if (
                abs(lag_us := start_us - hop.start_us) <= TOLERANCE_US
                and abs(frequency_hz - hop.frequency_hz - error_hz) <= reach_hz
                and bit_count == hop.bit_count
            ):
                if hop.packet in self.carriers:
                    self.carriers[hop.packet] = Carrier(frequency_hz - hop.frequency_hz, start_us)
                coded = int.from_bytes(bits) >> 70 & (1 << 48) - 1
                yield hop.packet, hop.fragment, lag_us, rssi, snr, coded.to_bytes(6)

    def report(self, table: str, rows: list[Row]) -> None:
        for first in range(0, len(rows), MAX_ROWS):  # G28
            report, part = Report(), rows[first : first + MAX_ROWS]
            for place, (name, kind) in enumerate(COLUMNS[table].items()):
                column = b"".join(struct.pack(f"<{kind}", row[place]) for row in part)
                setattr(getattr(report, table), name, column)
            self.send(report)

    def send(self, report: Report) -> None:
        # What is lost while the broker is away is made up for by the next resync.
        if self.mqtt.is_connected():
            self.mqtt.publish(f"{self.own}/up", report.SerializeToString(), 1)

    def listen(self, host: str, port: int) -> None:
        with socket.create_connection((host, port)) as radio, radio.makefile("rb") as stream:
            attach = Attach(eui=self.eui).SerializeToString()
            radio.sendall(struct.pack("<I", len(attach)) + attach)  # G1
            frames = iter(lambda: stream.read(*struct.unpack("<I", stream.read(4))), None)
            self.channels_hz = list(Welcome.FromString(next(frames)).channels_hz)
            for frame in frames:
                self.locked(self.heard, frame)

    def run(self, broker: str, radio: str) -> None:
        url, (host, _, port) = urlsplit(broker), radio.rpartition(":")
        self.mqtt.connect_async(str(url.hostname), url.port or 1883, keepalive=4)
        self.mqtt.loop_start()
        while True:  # G18
            with suppress(OSError, struct.error):
                self.listen(host, int(port))
            time.sleep(0.1)


def main(kind: type[Gateway] = Gateway) -> None:
    eui, prefix = os.environ["HOPWEAVE_EUI"], os.environ.get("HOPWEAVE_PREFIX", "hopweave")
    kind(eui, f"{prefix}/v1").run(os.environ["HOPWEAVE_BROKER"], os.environ["HOPWEAVE_RADIO"])


if __name__ == "__main__":
    main()
