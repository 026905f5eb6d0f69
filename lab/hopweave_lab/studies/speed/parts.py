"""What `--only` can choose. The command line imports it, so it imports nothing heavy."""

from enum import StrEnum


class Part(StrEnum):
    CONTROLLER = "controller"
    SUSTAINED = "sustained"
    """The controller without its two slow baselines."""
    LEAN = "lean"
    QUIET = "quiet"
    NETWORK = "network"
    SCALING = "scaling"
    DECODER = "decoder"
    GATEWAY = "gateway"
    STARTUP = "startup"
    CHANNEL = "channel"
    SOAK = "soak"


USUAL_PARTS = tuple(part for part in Part if part not in (Part.NETWORK, Part.CHANNEL, Part.SOAK))
"""Those three take minutes each, so they run only when asked for."""
