"""Forwarding policies, and the defaults on which gateways and controllers agree."""

from enum import StrEnum


class Policy(StrEnum):
    LITERAL = "literal"
    """The paper as written: one message per header, order and fragment, and no release."""
    BROADCAST = "broadcast"
    """Batches, orders to every gateway, and a release."""
    LEAN = "lean"
    """A gateway decodes alone where it can. Otherwise only its neighbours get an order."""


TOLERANCE_MS = 2.0
"""How far apart two gateways' clocks may be, once they are corrected."""
MAX_TOLERANCE_MS = 4.0
LOOKBACK_MS = 420_000
"""The default, and the most. It outlasts a five-minute outage, with time to notice and catch up."""
SHORT_LOOKBACK_MS, MAX_SHORT_LOOKBACK_MS = 15_000, 30_000
"""For a controller that sends no receipts. It remembers a packet for only a minute."""
KEEPALIVE_S = 45
"""Of a gateway's MQTT connection. Each ping costs about 160 bytes on the wire."""
HOLD_MS = 15_000
"""How long after its end a packet is given up on."""
WINDOW_MS = 50
"""How long an item waits for others to share its message."""
HEADERS_PER_S = 5000
"""The most that a controller takes from one gateway. The paper's highest load is 4,200."""


def short_lookback_ms(lookback_ms: int) -> int:
    return lookback_ms if lookback_ms <= MAX_SHORT_LOOKBACK_MS else SHORT_LOOKBACK_MS
