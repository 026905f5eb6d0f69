"""What the kit is told about the implementation under test."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hopweave.policy import TOLERANCE_MS, WINDOW_MS, Policy
from hopweave.service.address import Address
from hopweave_lab.harness.servers import GivenServers


@dataclass(frozen=True, kw_only=True)
class KitSettings(GivenServers):
    command: Sequence[str] = ()
    """What starts the implementation. Without it, and without `attach`, Hopweave's own."""
    attach: bool = False
    rules: Sequence[str] = ()
    policy: Policy = Policy.BROADCAST
    tolerance_ms: float = TOLERANCE_MS
    prefix: str | None = None
    relay: Address | None = None
    """Where the kit listens for the implementation's MQTT connection, so that it can cut it."""
    logs: Path | None = None

    eui: int | None = None
    radio: Address | None = None

    hold_ms: int | None = None

    timeout_s: float = 30
    """How long an implementation may say nothing at all before it counts as hung."""
    start_timeout_s: float = 120
    grace_s: float = 20 * WINDOW_MS / 1000
    """How long an answer is waited for before a barrier decides that it is missing."""
