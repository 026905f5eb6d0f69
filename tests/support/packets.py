"""Sample packets, and the messages that carry them."""

import random

import numpy as np
from prometheus_client import REGISTRY

from hopweave.v1.forwarding_pb2 import Command, Report
from hopweave_lab.harness.sample import SamplePacket

START_US = 1_800_000_000_000_000


def sample(seed=0, size=58, **fields):
    fields = {"payload_start_us": START_US, "hop_id": seed % 384} | fields
    return SamplePacket(payload=random.Random(seed).randbytes(size), **fields)


def report(**tables):
    message = Report(wants_orders=tables.pop("wants_orders", False))
    for name, table in tables.items():
        table.write(getattr(message, name))
    return message.SerializeToString()


def command(orders=None, releases=(), resync=False):
    message = Command(releases=np.array(releases, "<u4").tobytes(), resync=resync)
    if orders is not None:
        orders.write(message.orders)
    return message.SerializeToString()


def dropped(reason):
    """This process's count so far."""
    return REGISTRY.get_sample_value("hopweave_dropped_total", {"reason": reason}) or 0
