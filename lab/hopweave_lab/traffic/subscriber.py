"""A client of the lab on the broker."""

import secrets
from collections.abc import Callable, Sequence
from typing import Any

from hopweave.mqtt.broker import Broker
from hopweave.mqtt.link import Link
from hopweave.service.lifecycle import now_us
from hopweave_lab.traffic.decoder import Message


def subscriber(
    broker: Broker, filters: Sequence[str], heard: Callable[[Message], None], **options: Any
) -> Link:
    """`options` are those of `Link`. Its client id is random, so that several can run."""
    return Link(
        broker,
        f"lab-{secrets.token_hex(6)}",
        filters=filters,
        on_message=lambda delivery: heard(Message(now_us(), delivery.topic, delivery.payload)),
        **options,
    )
