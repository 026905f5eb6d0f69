"""The MQTT packets and segment counts of the gateways' connections, spooled to a file."""

import marshal
from collections.abc import Iterator
from pathlib import Path

from hopweave_lab.harness.mqtt_frames import PUBLISH, Frame
from hopweave_lab.harness.tcp_counts import Flow, Segments


class Capture:
    def __init__(self, path: Path) -> None:
        self._path, self._file = path, path.open("wb")
        self.bytes = 0
        self.last_publish_us = 0

    def add(self, seen: Frame | Segments) -> None:
        if isinstance(seen, Segments):
            marshal.dump((seen.time_us, tuple(seen.up), tuple(seen.down), seen.tls), self._file)
            return
        marshal.dump(tuple(seen), self._file)
        self.bytes += seen.size
        if seen.packet_type == PUBLISH:
            self.last_publish_us = max(self.last_publish_us, seen.time_us)

    def close(self) -> None:
        self._file.close()

    def __iter__(self) -> Iterator[Frame | Segments]:
        """In the order of capture, which is that of time within each connection and direction."""
        with self._path.open("rb") as file:
            while file.peek(1):
                match marshal.load(file):
                    case time_us, up, down, tls:
                        yield Segments(time_us, Flow(*up), Flow(*down), tls)
                    case frame:
                        yield Frame(*frame)
