"""Captured frames, made to order."""

import numpy as np

from hopweave.v1.forwarding_pb2 import Command, Report
from hopweave.wire.topics import Topics
from hopweave_lab.harness.mqtt_frames import PUBACK, PUBLISH, Frame
from hopweave_lab.traffic.backhaul.accounting import account as account_for

FRAMING_BYTES = 41
TOPICS = Topics()


def publish(payload, *, up, gateway=1, time_us=0, topic=None, packet_id=1):
    topic = topic or (TOPICS.up(gateway) if up else TOPICS.orders)
    size = FRAMING_BYTES + len(payload)
    return Frame(time_us, gateway, up, PUBLISH, size, topic, payload, packet_id)


def report(*, headers=None, fragments=None, packets=None, wants_orders=False, **where):
    message = Report(wants_orders=wants_orders)
    for field, table in {"headers": headers, "fragments": fragments, "packets": packets}.items():
        if table is not None:
            table.write(getattr(message, field))
    return publish(message.SerializeToString(), up=True, **where)


def command(*, orders=None, releases=(), resync=False, **where):
    message = Command(releases=np.array(releases, "<u4").tobytes(), resync=resync)
    if orders is not None:
        orders.write(message.orders)
    return publish(message.SerializeToString(), up=False, **where)


def acknowledgement(frame):
    return Frame(frame.time_us, frame.gateway, not frame.up, PUBACK, 4, packet_id=frame.packet_id)


def account(frames, uplinks=(), received_us=None, euis=(1, 2), truth=None):
    received_us = received_us or [uplink.decoded_us for uplink in uplinks]
    delivered = len({uplink.id for uplink in uplinks})
    return account_for(
        frames, uplinks, received_us, delivered=delivered, euis=euis, tolerance_us=2000, truth=truth
    )
