"""Take up the state that a controller of format version 1 left in Redis, and then delete it."""

import struct
from collections.abc import Iterator

import numpy as np

from hopweave.phy.frame import FRAGMENT_BITS
from hopweave.phy.origin import grid_hz
from hopweave.wire.uplinks import FIRST_HEADER_COPY
from hopweave_controller.identity import SHARDS, packet_numbers
from hopweave_controller.packet import DELIVERED, RECORD_FORMAT, SIGHTING_BYTES, Packet
from hopweave_controller.storage.partition import Chores, Needs, UplinkBatch
from hopweave_controller.storage.store import Store

# A closed packet is an identity. An open one goes on with a time, two counts that the word implies,
# its distinct fragment numbers after their count, and records, each of which starts with its size.
_IDENTITY, _OPEN = struct.Struct("<IIbq"), struct.Struct("<q2xB")
_RECORD = struct.Struct("<BBhhbQ6s")
_MEMORY_MS = 60_000


async def migrate(store: Store, now_ms: int) -> list[UplinkBatch]:
    """Returns the uplinks that were never confirmed. Two controllers may do this at once."""
    client, old_keys = store.client, []
    for shard in range(SHARDS if store.is_partitioned else 1):
        prefix = f"{store.namespace}:v1:{{{shard}}}:".encode()
        keys = [prefix + name for name in (b"packets", b"wakes", b"closed")]
        stored = await client.hgetall(keys[0])
        store.add_packets([_packet(number, data, now_ms) for number, data in stored.items()])
        for name in (b"published", b"unconfirmed"):
            keys.append(prefix + name)
            for token in await client.zrange(keys[-1], 0, -1):
                keys.append(prefix + b"u:" + token)
                if message := await client.get(keys[-1]):
                    store.add_batch(message, published=name == b"published")
        old_keys += [keys] if await client.exists(*keys) else []
    if not old_keys:
        return []
    await store.set_forgotten_ms(now_ms - _MEMORY_MS)
    news = await store.flush(Chores.NONE, Needs(), poll=False)
    for keys in old_keys:
        await client.delete(*keys)
    return news.batches


def _packet(number: bytes, data: bytes, now_ms: int) -> Packet:
    channel_hz, word, grid_offset, start_us = _IDENTITY.unpack_from(data)
    origin_hz = int(grid_hz(channel_hz, grid_offset))
    place = channel_hz, word, start_us, origin_hz, origin_hz
    # Nobody knows who reported a closed packet, so its witness is the EUI zero.
    unknown = struct.pack("<QQ", 0, start_us)
    packet = Packet(int.from_bytes(number, "little"), *place, now_ms, now_ms, unknown, b"")
    if len(data) == _IDENTITY.size:
        # An open packet keeps the number that gateways know. A closed one joins its word's shard.
        packet.number = int(packet_numbers(*np.array([[word], [start_us], [origin_hz]]))[0])
        packet.state = DELIVERED
        return packet
    packet.settles_ms, distinct = _OPEN.unpack_from(data, _IDENTITY.size)
    copies = list(_copies(data[_IDENTITY.size + _OPEN.size + distinct :], start_us))
    packet.records = b"".join(record for record, _ in copies)
    packet.soft_bits = b"".join(soft.ljust(FRAGMENT_BITS, b"\0") for _, soft in copies).rstrip(
        b"\0"
    )
    headers = (r for r, _ in copies if RECORD_FORMAT.unpack(r)[4] >= FIRST_HEADER_COPY)
    packet.sightings = b"".join(record[:SIGHTING_BYTES] for record in headers)[:4096] or unknown
    return packet


def _copies(data: bytes, start_us: int) -> Iterator[tuple[bytes, bytes]]:
    """Each as a record and its soft bits."""
    at = 0
    while at < len(data):
        size, fragment, lag_us, rssi_dbm, snr_db, gateway, bits = _RECORD.unpack_from(data, at)
        soft = data[at + _RECORD.size : (at := at + size)]
        value = start_us + lag_us if fragment >= FIRST_HEADER_COPY else int.from_bytes(bits)
        yield (
            RECORD_FORMAT.pack(gateway, value, lag_us, rssi_dbm, fragment, snr_db, any(soft)),
            soft,
        )
