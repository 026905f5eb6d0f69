"""The payloads that a replay should bring out of a controller, against those that it did."""

from collections.abc import Hashable


class PayloadCheck:
    """A packet is known by any key. Its payload may be expected before or after it is delivered."""

    def __init__(self) -> None:
        self.right = self.wrong = self.duplicated = 0
        self.awaited: set[Hashable] = set()
        self.expected: dict[Hashable, object] = {}
        self.unexpected: dict[Hashable, object] = {}

    def expect(self, key: Hashable, payload: object, *, awaited: bool = True) -> None:
        if key not in self.expected:
            self.expected[key] = payload
            self.awaited.update([key] * awaited)
            if key in self.unexpected:
                self.deliver(key, self.unexpected.pop(key))

    def deliver(self, key: Hashable, payload: object) -> bool:
        """Return whether it is right, and the first for its packet."""
        if key not in self.expected:
            self.unexpected.setdefault(key, payload)
            return False
        # None stands for a packet that has been delivered.
        wanted, self.expected[key] = self.expected[key], None
        self.awaited.discard(key)
        self.right += wanted == payload
        self.duplicated += wanted is None
        self.wrong += wanted not in (None, payload)
        return wanted == payload
