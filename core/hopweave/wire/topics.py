"""MQTT topics. The only variable parts are a checked prefix and EUIs in hex."""

import re

from hopweave.errors import HopweaveError

DEFAULT_PREFIX = "hopweave"
ANY_GATEWAY = "+"

_EUI = re.compile(r"[0-9a-f]{16}")
_PREFIX = re.compile(r"[A-Za-z0-9_.-]+(/[A-Za-z0-9_.-]+)*")


def format_eui(eui: int) -> str:
    return f"{eui:016x}"


def parse_eui(text: str) -> int:
    digits = re.sub(r"^eui-|[-: ]", "", text.lower())
    if not _EUI.fullmatch(digits):
        raise HopweaveError(f"{text!r} is not a gateway EUI: it needs 16 hex digits")
    return int(digits, 16)


def check_prefix(prefix: str) -> str:
    if len(prefix) > 128 or not _PREFIX.fullmatch(prefix):
        raise HopweaveError(
            f"{prefix!r} is not a prefix: use up to 128 letters, digits and _.- with / for levels"
        )
    return prefix


class Topics:
    """Pass ANY_GATEWAY in place of an EUI to make a subscription filter."""

    def __init__(self, prefix: str = DEFAULT_PREFIX) -> None:
        self.prefix = check_prefix(prefix)
        self.root = f"{prefix}/v1"
        self.orders = f"{self.root}/orders"
        self.uplinks = f"{self.root}/uplinks"
        self.losses = f"{self.root}/losses"
        self.calibration = f"{self.root}/calibration"
        self.replay = f"{self.root}/replay"
        self._of_gateway = re.compile(
            re.escape(self.root) + f"/gw/({_EUI.pattern})/(up|down|status)"
        )

    def up(self, gateway: int | str) -> str:
        return self._gateway_topic(gateway, "up")

    def down(self, gateway: int | str) -> str:
        return self._gateway_topic(gateway, "down")

    def status(self, gateway: int | str) -> str:
        return self._gateway_topic(gateway, "status")

    def gateway_of(self, topic: str) -> tuple[int, str] | None:
        """The EUI and the last level of a gateway's topic."""
        match = self._of_gateway.fullmatch(topic)
        return (int(match[1], 16), match[2]) if match else None

    def _gateway_topic(self, gateway: int | str, leaf: str) -> str:
        level = gateway if isinstance(gateway, str) else format_eui(gateway)
        return f"{self.root}/gw/{level}/{leaf}"
