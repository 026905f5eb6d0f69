"""When each open packet is next looked at."""

import heapq

from hopweave_controller.packet import OPEN, Packet


class Wakes:
    """Most packets are delivered before their time, so the heap holds only the times."""

    def __init__(self) -> None:
        self._times_ms: list[int] = []
        self._packets: dict[int, list[Packet]] = {}

    @property
    def due_us(self) -> int | None:
        while self._times_ms:
            for packet in self._packets[self._times_ms[0]]:
                if packet.state == OPEN:
                    return self._times_ms[0] * 1000
            del self._packets[heapq.heappop(self._times_ms)]
        return None

    def add(self, packet: Packet, time_ms: int) -> None:
        if packets := self._packets.get(time_ms):
            packets.append(packet)
        else:
            self._packets[time_ms] = [packet]
            heapq.heappush(self._times_ms, time_ms)

    def take(self, until_ms: int) -> list[Packet]:
        """Those that are due and still open, each once."""
        due: list[Packet] = []
        while self._times_ms and self._times_ms[0] <= until_ms:
            due += self._packets.pop(heapq.heappop(self._times_ms))
        return list({packet: None for packet in due if packet.state == OPEN})
