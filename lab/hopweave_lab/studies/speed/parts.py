"""What `--only` can choose. The command line imports it, so it imports nothing heavy."""

from enum import StrEnum

ONE_BY_ONE_COMMAND = "bench-one-by-one"


class Part(StrEnum):
    CONTROLLER = "controller"
    SUSTAINED = "sustained"
    """The controller without its two slow baselines."""
    SCALING = "scaling"
    DECODER = "decoder"
    GATEWAY = "gateway"
    STARTUP = "startup"
