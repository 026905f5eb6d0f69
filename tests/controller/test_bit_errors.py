"""With barely enough fragments, one wrong bit can satisfy every check."""

import numpy as np
import pytest

from hopweave.phy import fragments
from hopweave.phy.copies import FragmentCopies, unanimous_bits
from hopweave.phy.erasures import SOLVED, recoverable, solve
from hopweave.phy.payload import payload_code
from hopweave.v1.forwarding_pb2 import Status
from hopweave.wire.forwarding import FEATURES
from tests.controller.driver import driver_on, fragments_of, number_of
from tests.support.packets import report, sample

PACKET, CODE = sample(1), payload_code(58, 3)


def misleading_fragments():
    """Twelve fragments with one wrong bit, which pass every check as another payload."""
    rng, flips = np.random.default_rng(1), 12 * 48
    while True:
        heard = PACKET.fragments(number_of(PACKET), np.sort(rng.choice(30, 12, replace=False)))
        bits = fragments.from_bytes(heard.bits) ^ fragments.from_bits(
            np.eye(flips, dtype=np.uint8).reshape(flips, 12, 48)
        )
        owners, numbers = np.arange(flips).repeat(12), np.tile(heard.fragment.astype(int), flips)
        copies = FragmentCopies(owners, numbers, bits.ravel(), np.zeros(len(owners), np.uint64))
        if (recoverable(CODE, np.isin(np.arange(31), heard.fragment)[None]))[0]:
            solved = solve(CODE, *unanimous_bits(copies, flips, CODE.masks)[:2]).status == SOLVED
            if solved.any():
                heard.bits = fragments.to_bytes(bits[solved.argmax()])
                return heard


@pytest.mark.parametrize("soft", [True, False])
async def test_a_radio_that_makes_bit_errors_is_asked_for_more_fragments(redis_url, soft):
    heard, delivered = misleading_fragments(), []
    for channels_hz in ([], [PACKET.channel_hz]):
        async with driver_on(redis_url, soft=soft) as driver:
            status = Status(online=True, features=FEATURES, channels_hz=channels_hz)
            driver.controller.roster.note(1, status.SerializeToString())
            await driver.hear((1, report(headers=PACKET.header())), (1, report(fragments=heard)))
            await driver.wait_until(PACKET.end_us + 1_000_000)
            await driver.hear((1, fragments_of(PACKET, set(range(31)) - set(heard.fragment))))
            delivered += [uplink.payload == PACKET.payload for uplink in driver.uplinks]
    # The first gateway claims to make no errors, which shows that these fragments do mislead.
    assert delivered == [False, True]
