import asyncio
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hopweave.policy import Policy
from hopweave.v1.forwarding_pb2 import Report
from hopweave.wire.forwarding import MAX_MESSAGE_BYTES, Fragments, Headers, Packets
from hopweave.wire.uplinks import loss_record, uplink_record
from hopweave_controller.dispatch import NEAR, WIDE
from hopweave_controller.identity import BUCKET_US
from tests.controller.driver import TOPICS, driver_on, fragments_of, number_of, status
from tests.support.packets import START_US, dropped, report, sample

PACKET = sample(1)
HEADER = report(headers=PACKET.header())
ENOUGH = range(0, 30, 2)
EXPIRED_US = PACKET.end_us + 16_000_000


def payloads(driver):
    return [uplink.payload for uplink in driver.uplinks]


@given(start_us=st.integers(0, 2 * BUCKET_US), gap_us=st.integers(-2000, 2000))
def test_reports_within_the_tolerance_are_one_packet(redis_url, start_us, gap_us):
    async def check():
        first = replace(PACKET, payload_start_us=START_US + start_us)
        second = replace(PACKET, payload_start_us=START_US + start_us + gap_us)
        async with driver_on(redis_url) as driver:
            await driver.hear((1, report(headers=first.header(2))))
            await driver.hear((2, report(headers=second.header(0))))
            ((topic, orders, _),) = driver.commands()
            assert topic == TOPICS.orders
            assert orders.payload_start_us.tolist() == [first.payload_start_us]
            assert orders.word.tolist() == [PACKET.air.word]

    asyncio.run(check())


@given(
    st.one_of(
        st.builds(dict, grid_offset=st.integers(1, 25)),
        st.builds(dict, channel_hz=st.just(904_600_000)),
        st.builds(dict, payload_start_us=st.integers(START_US + 2001, START_US + 3 * BUCKET_US)),
        st.builds(dict, payload_start_us=st.integers(START_US - 200_000, START_US - 2001)),
    )
)
def test_two_packets_with_one_hop_id_stay_apart(redis_url, difference):
    async def check():
        twins = PACKET, sample(2, hop_id=PACKET.hop_id, **difference)
        async with driver_on(redis_url) as driver:
            await driver.hear(*((1, report(headers=twin.header())) for twin in twins * 2))
            ((_, orders, _),) = driver.commands()
            for twin, number in zip(twins, orders.packet.tolist(), strict=True):
                await driver.hear((1, report(fragments=twin.fragments(number, ENOUGH))))
            assert payloads(driver) == [twin.payload for twin in twins]
            assert len({uplink.id for uplink in driver.uplinks}) == 2

    asyncio.run(check())


_REPORTS = [(1, HEADER), (3, report(headers=PACKET.header(1)))] + [
    (1 + n % 3, fragments_of(PACKET, [n, (n + 2) % 30])) for n in ENOUGH
]


@given(st.data())
def test_any_order_and_repetition_of_reports_gives_the_same_uplink(redis_url, data):
    async def uplinks_from(batches):
        async with driver_on(redis_url) as driver:
            # Fragments answer an order, so some header always comes before them.
            for batch in batches:
                await driver.hear(*batch)
            await driver.wait_until(EXPIRED_US)
            assert not driver.losses
            return [(u.id, u.payload, u.transmission) for u in driver.uplinks]

    repeats = data.draw(st.lists(st.sampled_from(_REPORTS), max_size=20))
    reports = [
        data.draw(st.sampled_from(_REPORTS[:2])),
        *data.draw(st.permutations(_REPORTS + repeats)),
    ]
    size = data.draw(st.integers(1, 12))
    (expected,) = asyncio.run(uplinks_from([_REPORTS]))
    assert expected[1] == PACKET.payload
    batches = [reports[first : first + size] for first in range(0, len(reports), size)]
    assert asyncio.run(uplinks_from(batches)) == [expected]


async def test_duplicates_do_not_count_towards_the_threshold_and_a_release_follows_the_uplink(
    driver,
):
    await driver.hear(
        (1, HEADER), *((gateway, fragments_of(PACKET, range(10))) for gateway in (1, 2, 2))
    )
    assert not driver.uplinks
    stored = await driver.store.open_packets()
    assert stored.distinct.tolist() == [10] and len(stored.records) == 21
    driver.commands()
    await driver.hear((3, fragments_of(PACKET, range(10, 14))))
    assert payloads(driver) == [PACKET.payload]
    assert [releases for _, _, releases in driver.commands()] == [[number_of(PACKET)]]


async def test_a_foreign_copy_is_passed_over_and_marked(driver):
    foreign = sample(9).fragments(number_of(PACKET), [0, 1])
    await driver.hear(
        (1, HEADER), (2, report(fragments=foreign)), (1, fragments_of(PACKET, ENOUGH))
    )
    (uplink,) = map(uplink_record, driver.uplinks)
    assert uplink["payload"] == PACKET.payload.hex()
    assert uplink["gateways"] == {
        "0000000000000001": {"headers": [0], "fragments": list(ENOUGH)},
        "0000000000000002": {"headers": [], "fragments": [], "foreign": [0, 1]},
    }


async def test_soft_bits_are_stored_and_used(driver):
    heard, rng = PACKET.fragments(number_of(PACKET), range(1, 31)), np.random.default_rng(1)
    signs = np.unpackbits(heard.bits, axis=1).astype(np.int8) * 2 - 1
    # One bit in five is wrong, which is hopeless unless their weakness is known.
    heard.soft_bits = np.where(rng.random(signs.shape) < 0.2, -2 * signs, 40 * signs)
    heard.bits = np.packbits(heard.soft_bits > 0, axis=1)
    await driver.hear((1, HEADER), (2, fragments_of(PACKET, [0])))
    await driver.hear((1, report(fragments=heard)))
    assert payloads(driver) == [PACKET.payload]


async def test_a_thinly_checked_payload_waits_for_the_end_of_its_packet(driver):
    await driver.hear((1, HEADER), (1, fragments_of(PACKET, [*range(10), 30])))
    await driver.wait_until(PACKET.end_us)
    assert not driver.uplinks
    await driver.wait_until(PACKET.end_us + 200_000)
    assert payloads(driver) == [PACKET.payload]


async def test_packets_are_given_up_on_once_and_by_reason(driver):
    silent, short, muddled = sample(2), sample(3), sample(4)
    await driver.hear(*((1, report(headers=p.header())) for p in (silent, short, muddled)))
    noise = Fragments.concatenate([sample(n).fragments(number_of(muddled), [n]) for n in range(14)])
    await driver.hear((1, fragments_of(short, range(5))), (1, report(fragments=noise)))
    await driver.wait_until(PACKET.end_us + 14_000_000)
    assert not driver.losses
    await driver.wait_until(EXPIRED_US)
    await driver.hear((1, report(headers=short.header())), (1, fragments_of(short, ENOUGH)))
    await driver.wait_until(EXPIRED_US + 20_000_000)
    reasons = sorted((loss["hop_id"], loss["reason"]) for loss in map(loss_record, driver.losses))
    assert reasons == [(2, "no_fragments"), (3, "too_few_fragments"), (4, "inconsistent")]
    assert not driver.uplinks


async def test_every_key_expires(driver):
    await driver.hear(
        (1, HEADER), (1, report(headers=sample(2).header())), (1, fragments_of(PACKET, ENOUGH))
    )
    for _ in range(2):
        keys = await driver.client.keys(f"{driver.namespace}:v1:*")
        assert len(keys) == 5
        assert min([await driver.client.pttl(key) for key in keys]) > 0
        await driver.wait_until(START_US)


async def test_packets_are_forgotten_however_they_ended(driver):
    await driver.hear(
        (1, HEADER), (1, report(headers=sample(2).header())), (1, fragments_of(PACKET, ENOUGH))
    )
    remembered = []
    for time_us in (START_US, EXPIRED_US, START_US + 59_000_000, EXPIRED_US + 46_000_000):
        await driver.wait_until(time_us)
        remembered.append(await driver.client.hlen(f"{driver.namespace}:v1:{{0}}:packets"))
    assert remembered == [2, 2, 2, 0]


async def test_a_batch_may_be_larger_than_luas_stack(driver):
    packets = [sample(0, 4, payload_start_us=START_US + 10_000 * n) for n in range(4500)]
    await driver.hear((1, report(headers=Headers.concatenate([p.header() for p in packets]))))
    await driver.hear(*((1, fragments_of(packet, range(4))) for packet in packets))
    assert len(driver.uplinks) == len(packets)


async def test_two_controllers_that_both_decode_a_packet_deliver_it_once(redis_url, driver):
    async with driver_on(redis_url, driver.namespace) as other:
        await driver.hear((1, HEADER))
        await asyncio.gather(*(r.hear((1, fragments_of(PACKET, ENOUGH))) for r in (driver, other)))
        assert payloads(driver) + payloads(other) == [PACKET.payload]


async def test_an_uplink_that_was_decided_but_never_confirmed_is_taken_over(redis_url, driver):
    await driver.hear((1, HEADER), (1, fragments_of(PACKET, ENOUGH)))
    async with driver_on(redis_url, driver.namespace) as heir:
        await heir.wait_until(START_US + 1_000_000)
        assert not heir.uplinks
        for seconds in (6, 7, 20):
            await heir.wait_until(START_US + seconds * 1_000_000)
        assert heir.uplinks == driver.uplinks != []


async def test_a_gateway_that_joins_late_gets_the_orders_still_open(driver):
    await driver.hear(
        (1, HEADER), (1, report(headers=sample(2).header())), (1, fragments_of(PACKET, ENOUGH))
    )
    driver.commands()
    await driver.hear((7, report(wants_orders=True)))
    ((topic, orders, _),) = driver.commands()
    assert (topic, orders.packet.tolist()) == (TOPICS.down(7), [number_of(sample(2))])


async def test_bad_items_are_counted_and_dropped_and_the_rest_goes_on(driver):
    impossible = replace(PACKET.header(), word=np.array([0]))
    fragments = PACKET.fragments(number_of(PACKET), [*ENOUGH, 0, 0, 0])
    fragments.fragment[-2:], fragments.packet[-3] = (31, 255), 5
    ragged = Report.FromString(report(headers=sample(2).header(), fragments=fragments))
    ragged.headers.snr_db += b"x"
    expected = {
        "impossible_header": 1,
        "fragment_out_of_range": 2,
        "unknown_packet": 1,
        "malformed_table": 1,
        "malformed_message": 1,
        "oversized_message": 1,
    }
    before = {reason: dropped(reason) for reason in expected}
    await driver.hear(
        (1, b"\x0a\xff"),
        (1, bytes(MAX_MESSAGE_BYTES + 1)),
        (1, report(headers=Headers.concatenate([impossible, PACKET.header()]))),
        (1, ragged.SerializeToString()),
    )
    assert payloads(driver) == [PACKET.payload]
    assert {reason: dropped(reason) - before[reason] for reason in expected} == expected


@given(st.lists(st.tuples(st.integers(0, 400), st.integers(0, 255)), min_size=1, max_size=6))
def test_no_damage_to_a_report_stops_the_pipeline(redis_url, damage):
    async def check():
        whole = Packets(sample(5).header(), [sample(5).payload], [b"\xff" * 4])
        fragments = sample(6).fragments(number_of(sample(6)), ENOUGH)
        message = bytearray(report(headers=sample(6).header(), fragments=fragments, packets=whole))
        for place, byte in damage:
            message[place % len(message)] = byte
        async with driver_on(redis_url) as driver:
            await driver.hear((2, bytes(message)), (1, HEADER), (1, fragments_of(PACKET, ENOUGH)))
            await driver.wait_until(EXPIRED_US)
            assert PACKET.payload in payloads(driver)

    asyncio.run(check())


async def test_a_flood_of_headers_hits_the_limit_and_spares_other_gateways(redis_url):
    flood = PACKET.header()[np.zeros(400, int)]
    flood.payload_start_us += 10_000 * np.arange(1, 401)
    before = dropped("header_limit")
    async with driver_on(redis_url, headers_per_s=10) as driver:
        await driver.hear(
            (6, report(headers=flood)), (1, HEADER), (1, fragments_of(PACKET, ENOUGH))
        )
        assert dropped("header_limit") - before == 400 - 150
        assert payloads(driver) == [PACKET.payload]
        driver.now_us += 2_000_000
        await driver.hear((6, report(headers=flood)))
        assert dropped("header_limit") - before == 800 - 170


@pytest.fixture
async def lean(redis_url):
    """Sixty gateways in a row."""
    async with driver_on(redis_url, policy=Policy.LEAN) as driver:
        for gateway in range(60):
            driver.roster.note(gateway, status(1000 * gateway))
        yield driver


def ordered(driver):
    return sorted(
        TOPICS.gateway_of(topic)[0] for topic, orders, _ in driver.commands() if len(orders)
    )


async def test_lean_orders_the_neighbours_once_each_and_widens_if_a_little_short(lean):
    await lean.hear((0, HEADER))
    assert ordered(lean) == list(range(NEAR + 1))
    await lean.hear((NEAR, report(headers=PACKET.header(1))), (0, HEADER))
    assert ordered(lean) == list(range(NEAR + 1, NEAR + NEAR // 2 + 1))
    await lean.hear((0, fragments_of(PACKET, range(9))))
    for seconds in (0.2, 2, 3):
        await lean.wait_until(PACKET.end_us + int(seconds * 1e6))
    assert ordered(lean) == list(range(NEAR + NEAR // 2 + 1, WIDE + 1))


async def test_lean_needs_no_order_for_a_packet_that_a_gateway_decoded(lean):
    whole = report(packets=Packets(PACKET.header(), [PACKET.payload], [b"\xff\xf0\0\0"]))
    await lean.hear((3, HEADER), (1, whole), (2, whole))
    (uplink,) = map(uplink_record, lean.uplinks)
    assert uplink["payload"] == PACKET.payload.hex() and uplink["decoded_by_gateway"]
    assert uplink["gateways"] == {
        "0000000000000001": {"headers": [0], "fragments": list(range(12))}
    }
    assert lean.commands() == []
