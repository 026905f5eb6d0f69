"""The parts of the controller that need no server."""

import numpy as np

from hopweave.v1.forwarding_pb2 import Receipt
from hopweave_controller import inbox
from hopweave_controller.batch import Greeting
from hopweave_controller.copies import Pool, merge
from hopweave_controller.packet import RECORD, Packet
from hopweave_controller.receipts import Receipts
from hopweave_controller.roster import Roster
from tests.controller.driver import status
from tests.support.packets import dropped, sample


def test_a_full_inbox_sheds_the_oldest_of_the_gateway_that_holds_most():
    queue, before = inbox.Inbox(), dropped("inbox_full")
    queue.add(1, b"quiet", 0)
    for number in range(2 * inbox.MAX_MESSAGES):
        queue.add(2, b"%d" % number, number)
    assert (queue.shed, queue.oldest_us) == ({2}, 0)
    first = queue.take()
    kept = [int(report) for gateway, report in first if gateway == 2]
    while len(queue):
        kept += [int(report) for _, report in queue.take()]
    assert first[0] == (1, b"quiet")
    assert kept == list(range(int(dropped("inbox_full") - before), 2 * inbox.MAX_MESSAGES))
    assert 0.9 * inbox.MAX_MESSAGES < len(kept) < inbox.MAX_MESSAGES


def test_neighbours_wrap_around_a_torus():
    roster = Roster()
    for gateway in range(10):
        roster.note(gateway, status(100 * gateway, wrap_x_m=1000, wrap_y_m=1000))
    assert roster.around([0], 2) == {9, 0, 1}
    roster.note(9, status(online=False))
    assert roster.around([0], 3) == {8, 0, 1, 2}


def test_neighbours_by_degrees_cross_the_date_line_and_include_the_unplaced():
    roster = Roster()
    for gateway, longitude in enumerate((179.99, -179.99, 179.9)):
        roster.note(gateway, status(latitude=-17, longitude=longitude))
    roster.note(3, status())
    assert roster.around([0], 1) == {0, 1, 3}
    assert roster.around([3], 1) == {0, 1, 2, 3}
    assert roster.around([8], 1) == {0, 1, 2, 3, 8}


def test_the_compiled_merge_keeps_what_a_plain_one_does():
    rng, word = np.random.default_rng(1), int(sample(size=20).air.word)
    packets = [Packet(n, 903_000_000, word, 1, 903_000_000, 0, 0, 0, b"", b"") for n in range(20)]
    expected = [{} for _ in packets]
    for _ in range(3):
        counts = rng.integers(30, size=len(packets))
        records = np.zeros(counts.sum(), RECORD)
        for name, values in {"gateway": 3, "bits": 2, "fragment": 14, "has_soft_bits": 2}.items():
            records[name] = rng.integers(values, size=len(records))
        soft_bits = (records["has_soft_bits"] * (1 + records["fragment"]))[:, None].repeat(48, 1)
        for owner, record in zip(np.arange(20).repeat(counts), records.tolist(), strict=True):
            if record[4] < 12:
                expected[owner][record] = None
        cuts = counts.cumsum()[:-1]
        offered = [part.tobytes() for part in np.split(records, cuts)]
        soft = [part.tobytes() for part in np.split(soft_bits.astype(np.int8), cuts)]
        pool, gained, fates = merge(packets, offered, soft)
        assert sum(fates) == len(records)
        pool.store(gained)
    pool = Pool.of(packets)
    assert pool.records.tolist() == [record for held in expected for record in held]
    assert pool.distinct.tolist() == [len({record[4] for record in held}) for held in expected]
    assert np.array_equal(
        pool.soft_bits[:, 47], pool.records["has_soft_bits"] * (1 + pool.records["fragment"])
    )


def receipts_due(receipts, now_s):
    return {gateway: receipt for gateway, receipt, _ in receipts.take_due(int(now_s * 1e6))}


def test_only_the_missing_reports_are_asked_for_and_not_while_they_may_be_overtaken():
    receipts = Receipts(b"", 0)
    receipts.greet(Greeting(7, 99, 0, 0), 0)
    assert receipts_due(receipts, 0) == {7: Receipt(session=99, first=True)}
    receipts.note([(7, n) for n in (1, 3, 2, 4, 7, 9)], 0)
    assert not receipts_due(receipts, 0.4)
    assert receipts_due(receipts, 0.5) == {7: Receipt(session=99, stored=4, missing=[5, 6, 8, 8])}
    receipts.note([(7, 5), (7, 8)], 600_000)
    assert receipts_due(receipts, 2.5) == {7: Receipt(session=99, stored=5, missing=[6, 6])}
    receipts.note([(7, 6)], 2_600_000)
    assert (receipts.due_us, receipts.missing) == (None, 0)

    heir = Receipts(receipts.save(), 0)
    heir.greet(Greeting(7, 99, 0, 11), 0)
    assert receipts_due(heir, 0) == {7: Receipt(session=99, stored=9, missing=[10, 11])}


def test_reports_that_a_gateway_no_longer_has_are_counted():
    receipts, before = Receipts(b"", 0), dropped("report_not_repaired")
    receipts.greet(Greeting(7, 99, 0, 0), 0)
    receipts.note([(7, 1), (7, 5)], 0)
    receipts.greet(Greeting(7, 99, 20, 21), 0)
    assert list(receipts_due(receipts, 0)[7].missing) == [21, 21]
    assert dropped("report_not_repaired") - before == 18
