"""The rules for gateways. The kit plays the radio and the controller."""

from hopweave_lab.conformance.gateway import (
    basics,
    calibration,
    damage,
    packed,
    policies,
    recovery,
    repair,
    soft,
    tracking,
)
from hopweave_lab.conformance.gateway.kit import RULES, GatewayKit

__all__ = [
    "RULES",
    "GatewayKit",
    "basics",
    "calibration",
    "damage",
    "packed",
    "policies",
    "recovery",
    "repair",
    "soft",
    "tracking",
]
