"""What a gateway knows of its controllers, and how it makes sure that they get its reports.

A controller that sends receipts asks for the numbered reports that it lacks. For one that does
not, the gateway must resync: report everything recent again.
"""

from enum import Enum, auto

from prometheus_client import Counter

from hopweave.v1.forwarding_pb2 import FEATURE_PACKED, FEATURE_SOFT, Receipt
from hopweave_gateway.journal import Journal

_HELLO_AGAIN_US, _LONGEST_HELLO_AGAIN_US = 2_000_000, 20_000_000

_resent = Counter("hopweave_gateway_resent", "Reports sent again, as a controller lacked them.")


class Answer(Enum):
    """What a receipt means for the rest of the gateway."""

    NOTHING = auto()
    CATCH_UP = auto()
    """The controllers may lack anything since they were last heard from."""


class Session:
    def __init__(self) -> None:
        self.repairs = False
        """Whether the controllers send receipts."""
        self.hello_due_us: int | None = None
        self.heard_us: int | None = None
        """When the controllers were last known to be in touch, or the gateway began."""
        self._journal, self._features = Journal(), 0
        self._hello_again_us = _HELLO_AGAIN_US
        self._resending: list[bytes] = []

    @property
    def packs(self) -> bool:
        """While a hello is unanswered, the controller may be one that cannot unpack."""
        return self.repairs and bool(self._features & FEATURE_PACKED) and self.hello_due_us is None

    @property
    def pools_soft(self) -> bool:
        """Whether the controllers ask for soft values when they need them."""
        return self.repairs and bool(self._features & FEATURE_SOFT)

    @property
    def is_resending(self) -> bool:
        return bool(self._resending)

    def greet(self, now_us: int) -> None:
        """Say hello until a receipt comes."""
        self.hello_due_us, self._hello_again_us = now_us, _HELLO_AGAIN_US
        if self.heard_us is None:
            self.heard_us = now_us

    def note_command(self, now_us: int) -> None:
        if self.hello_due_us is None and self.repairs:
            self.heard_us = now_us

    def note_plain_controller(self, now_us: int) -> None:
        """It will never send a receipt."""
        self.repairs, self.hello_due_us, self.heard_us = False, None, now_us

    def note_receipt(self, receipt: Receipt, features: int, now_us: int) -> Answer:
        if receipt.session != self._journal.session:
            if self.hello_due_us is None:
                self.greet(now_us)
            return Answer.NOTHING
        answer = Answer.CATCH_UP if receipt.first or not self.repairs else Answer.NOTHING
        self.repairs, self._features, self.hello_due_us = True, features, None
        self._journal.note_stored(receipt.stored, now_us)
        if self._journal.has(receipt.missing):
            self._resending = self._journal.again(receipt.missing)
        else:
            self.greet(now_us)
        return answer

    def send(self, reports: list[bytes], now_us: int) -> list[bytes]:
        """What to publish for these new reports: they come first, and then any that are owed."""
        if not self.repairs:
            return reports
        if self._journal.is_spent:
            self._journal = Journal()
            self.greet(now_us)
        owed, self._resending = self._resending, []
        _resent.inc(len(owed))
        return [self._journal.number(report, now_us) for report in reports] + owed

    def take_hello(self, now_us: int) -> bytes | None:
        if self.hello_due_us is None or self.hello_due_us > now_us:
            return None
        self.hello_due_us = now_us + self._hello_again_us
        self._hello_again_us *= 2
        if self.repairs:
            self._hello_again_us = min(self._hello_again_us, _LONGEST_HELLO_AGAIN_US)
        return self._journal.hello(now_us)
