"""Every MQTT packet on the gateways' connections, spooled to a file and read back afterwards."""

import marshal
from collections.abc import Iterator
from pathlib import Path

from hopweave_lab.harness.mqtt_frames import PUBLISH, Frame


class Capture:
    def __init__(self, path: Path) -> None:
        self._path, self._file = path, path.open("wb")
        self.bytes = 0
        self.last_publish_us = 0

    def add(self, frame: Frame) -> None:
        marshal.dump(tuple(frame), self._file)
        self.bytes += frame.size
        if frame.packet_type == PUBLISH:
            self.last_publish_us = max(self.last_publish_us, frame.time_us)

    def close(self) -> None:
        self._file.close()

    def __iter__(self) -> Iterator[Frame]:
        """In the order of capture, which is that of time within each connection and direction."""
        with self._path.open("rb") as file:
            while file.peek(1):
                yield Frame(*marshal.load(file))
