"""The rules for controllers. The kit plays the gateways and an application."""

from hopweave_lab.conformance.controller import damage, delivery, ordering, recovery
from hopweave_lab.conformance.controller.kit import RULES, ControllerKit

__all__ = ["RULES", "ControllerKit", "damage", "delivery", "ordering", "recovery"]
