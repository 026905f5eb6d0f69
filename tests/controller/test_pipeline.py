import asyncio
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from prometheus_client import REGISTRY

from hopweave.policy import Policy
from hopweave.v1.forwarding_pb2 import Report
from hopweave.wire.forwarding import FEATURES, MAX_MESSAGE_BYTES, Fragments, Headers, Packets
from hopweave.wire.uplinks import loss_record, uplink_record
from hopweave_controller.copies import MOST_COPIES
from hopweave_controller.dispatch import NEAR, WIDE
from tests.controller.driver import TOPICS, driver_on, fragments_of, number_of, status
from tests.support.packets import START_US, dropped, report, sample

PACKET = sample(1)
HEADER = report(headers=PACKET.header())
CELL_US = 1 << 18
EDGE_US = START_US + -START_US % CELL_US
ENOUGH = range(0, 30, 2)
EXPIRED_US = PACKET.end_us + 16_000_000


def counted(*fates):
    name = "hopweave_controller_fragments_total"
    return np.array([REGISTRY.get_sample_value(name, {"fate": fate}) for fate in fates])


def payloads(driver):
    return [uplink.payload for uplink in driver.uplinks]


@given(
    st.integers(-2500, 2500),
    st.integers(-2000, 2000),
    st.integers(-32000, 32000),
    st.integers(-240, 240),
)
@example(-900, 1800, 903_000_000 // 32768 * 32768 - 903_000_100, 200)
def test_reports_within_the_tolerances_are_one_packet(redis_url, start_us, gap_us, off_hz, gap_hz):
    async def check():
        first = replace(PACKET, payload_start_us=EDGE_US + start_us, carrier_error_hz=off_hz)
        second = replace(
            PACKET, payload_start_us=EDGE_US + start_us + gap_us, carrier_error_hz=off_hz + gap_hz
        )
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
        st.builds(dict, carrier_error_hz=st.integers(400, 30_000)),
        st.builds(dict, channel_hz=st.just(904_600_000)),
        st.builds(dict, payload_start_us=st.integers(START_US + 2001, START_US + CELL_US)),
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
    before = counted("first", "duplicate", "repeated")
    await driver.hear(
        (1, HEADER), *((gateway, fragments_of(PACKET, range(10))) for gateway in (1, 2, 2))
    )
    assert not driver.uplinks
    assert counted("first", "duplicate", "repeated") - before == pytest.approx([10, 10, 10])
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


async def test_one_gateway_cannot_flood_with_fragments_or_with_asking_for_orders(redis_url):
    noise = report(fragments=PACKET.fragments(5, [0])[np.zeros(1000, int)])
    before = dropped("fragment_limit"), dropped("ask_limit")
    async with driver_on(redis_url, headers_per_s=1) as driver:
        await driver.hear((1, HEADER))
        for _ in range(20):
            await driver.hear((6, noise), (6, report(wants_orders=True)))
        await driver.hear((1, fragments_of(PACKET, ENOUGH)))
        assert dropped("fragment_limit") - before[0] == 20_000 - 15 * 64
        assert dropped("ask_limit") - before[1] == 5
        assert [topic for topic, *_ in driver.commands()].count(TOPICS.down(6)) == 15
        assert payloads(driver) == [PACKET.payload]


async def test_a_packet_full_of_duplicates_still_takes_new_fragments(driver):
    before = dropped("too_many_copies")
    await driver.hear(
        (1, HEADER), *((gateway, fragments_of(PACKET, [0])) for gateway in range(3200))
    )
    assert dropped("too_many_copies") - before == 3200 - (MOST_COPIES - 1)
    await driver.hear((1, fragments_of(PACKET, ENOUGH)))
    assert payloads(driver) == [PACKET.payload]


async def test_a_packet_does_not_expire_while_its_fragments_wait_in_the_inbox(driver):
    await driver.hear((1, HEADER))
    for _ in range(3000):
        driver.controller.receive(TOPICS.up(1), b"")
    driver.controller.receive(TOPICS.up(1), fragments_of(PACKET, ENOUGH))
    await driver.wait_until(EXPIRED_US)
    assert payloads(driver) == [PACKET.payload] and not driver.losses


async def test_a_gateway_that_was_cut_off_completes_a_packet_that_was_given_up_on(driver):
    driver.controller.roster.note(2, status(features=FEATURES))
    await driver.hear((1, HEADER), (1, fragments_of(PACKET, range(8))))
    await driver.wait_until(EXPIRED_US)
    await driver.wait_until(START_US + 400_000_000)
    driver.commands()
    await driver.hear((2, Report(wants_orders=True, orders_since_ms=410_000).SerializeToString()))
    ((topic, orders, _),) = driver.commands()
    assert (topic, orders.packet.tolist()) == (TOPICS.down(2), [number_of(PACKET)])
    await driver.hear((2, fragments_of(PACKET, range(8, 16))))
    assert len(driver.losses) == 1
    assert [(uplink.payload, uplink.late) for uplink in driver.uplinks] == [(PACKET.payload, True)]


def whole(packet):
    return report(packets=Packets(packet.header(), [packet.payload], [b"\xff" * 4]))


@pytest.mark.parametrize("off_us", [5000, 999_000, -3_600_000_000])
async def test_one_transmission_is_one_uplink_whatever_the_gateways_clocks_say(driver, off_us):
    skewed = replace(PACKET, payload_start_us=START_US + off_us, carrier_error_hz=3500)
    await driver.hear((1, whole(PACKET)), (2, report(headers=skewed.header())))
    await driver.hear((2, fragments_of(skewed, ENOUGH)))
    await driver.wait_until(EXPIRED_US)
    assert payloads(driver) == [PACKET.payload] and not driver.losses


@pytest.mark.parametrize("second_gateway", [1, 2])
async def test_a_frame_that_a_device_repeats_is_another_uplink(driver, second_gateway):
    driver.controller.roster.note(1, status(features=FEATURES))
    await driver.hear((1, whole(PACKET)))
    await driver.wait_until(START_US + 6_000_000)
    await driver.hear((second_gateway, whole(replace(PACKET, payload_start_us=driver.now_us))))
    assert len({uplink.id for uplink in driver.uplinks}) == 2


async def test_an_uplink_carries_the_measured_frequency(driver):
    await driver.hear((1, whole(replace(PACKET, grid_offset=-20, carrier_error_hz=22_000))))
    sent = driver.uplinks[0].transmission
    assert (sent.frequency_offset_hz, sent.grid_offset) == (9766 + 22_000, -26)


@pytest.fixture
async def lean(redis_url):
    """Sixty gateways in a row."""
    async with driver_on(redis_url, policy=Policy.LEAN) as driver:
        for gateway in range(60):
            driver.controller.roster.note(gateway, status(1000 * gateway))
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


async def test_lean_asks_the_witnesses_then_their_calibrated_neighbours_and_then_the_rest(lean):
    for gateway in range(60):
        lean.controller.roster.note(gateway, status(1000 * gateway, features=FEATURES))
    others = [
        report(headers=sample(n, payload_start_us=START_US - 10**7).header()) for n in (7, 8, 9)
    ]
    await lean.hear(*((gateway, header) for gateway in range(15, 25) for header in others))
    await lean.wait_until(START_US + 20_000_000)
    packet = replace(PACKET, payload_start_us=lean.now_us - 3_000_000)
    lean.commands()
    await lean.hear((20, report(headers=packet.header())), (22, report(headers=packet.header())))
    assert ordered(lean) == [20, 22]
    await lean.hear((20, fragments_of(packet, range(9))))
    await lean.wait_until(lean.now_us + 300_000)
    assert ordered(lean) == [15, 16, 17, 18, 19, 21, 23, 24]
    await lean.wait_until(lean.now_us + 1_600_000)
    assert ordered(lean) == [*range(4, 15), *range(25, 39)]


async def test_lean_needs_no_order_for_a_packet_that_a_gateway_decoded(lean):
    whole = report(packets=Packets(PACKET.header(), [PACKET.payload], [b"\xff\xf0\0\0"]))
    await lean.hear((3, HEADER), (1, whole), (2, whole))
    (uplink,) = map(uplink_record, lean.uplinks)
    assert uplink["payload"] == PACKET.payload.hex() and uplink["decoded_by_gateway"]
    assert uplink["gateways"] == {
        "0000000000000001": {"headers": [0], "fragments": list(range(12))}
    }
    assert lean.commands() == []
