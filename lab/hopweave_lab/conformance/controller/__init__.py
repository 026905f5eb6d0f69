"""The rules for controllers. The kit plays the gateways and an application."""

from hopweave_lab.conformance.controller import (
    calibration,
    damage,
    delivery,
    ordering,
    packed,
    recovery,
    repair,
    soft,
)
from hopweave_lab.conformance.controller.kit import RULES, ControllerKit

__all__ = [
    "RULES",
    "ControllerKit",
    "calibration",
    "damage",
    "delivery",
    "ordering",
    "packed",
    "recovery",
    "repair",
    "soft",
]
