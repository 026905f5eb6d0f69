"""Every MQTT packet on the gateways' connections, spooled to a file and read back afterwards."""

import struct
from collections.abc import Iterator
from pathlib import Path

from hopweave_lab.harness.mqtt_frames import PUBLISH, Frame

_ENTRY = struct.Struct("<qQ?BIHII")


class Capture:
    def __init__(self, path: Path) -> None:
        self._path, self._file = path, path.open("wb")
        self.bytes = 0
        self.last_publish_us = 0

    def add(self, frame: Frame) -> None:
        topic = frame.topic.encode()
        self._file.write(_ENTRY.pack(*frame[:5], frame.packet_id, len(topic), len(frame.payload)))
        self._file.write(topic + frame.payload)
        self.bytes += frame.size
        if frame.packet_type == PUBLISH:
            self.last_publish_us = max(self.last_publish_us, frame.time_us)

    def close(self) -> None:
        self._file.close()

    def __iter__(self) -> Iterator[Frame]:
        """In the order of capture, which is that of time within each connection and direction."""
        with self._path.open("rb") as file:
            while entry := file.read(_ENTRY.size):
                time_us, gateway, up, kind, size, packet_id, *lengths = _ENTRY.unpack(entry)
                topic, payload = file.read(lengths[0]).decode(), file.read(lengths[1])
                yield Frame(time_us, gateway, up, kind, size, topic, payload, packet_id)
