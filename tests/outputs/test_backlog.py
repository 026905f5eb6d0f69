import pytest

from hopweave_controller.outputs.backlog import Backlog
from tests.outputs.pooled import RECEPTION, count_fates


def numbered(count):
    return [RECEPTION._replace(gateway_eui=number) for number in range(count)]


def euis(receptions):
    return [one.gateway_eui for one in receptions]


def test_each_reception_meets_exactly_one_fate():
    backlog, fates = Backlog("test"), count_fates("test")
    backlog.add(numbered(8), now_s=0)
    first, second = backlog.take(2, now_s=0), backlog.take(3, now_s=1)
    assert (euis(backlog.acknowledge(first)), backlog.acknowledge(first)) == ([0, 1], [])
    backlog.recall(0.9, most_sends=1)
    assert (len(backlog), fates()) == (6, {"acknowledged": 2})
    backlog.abandon()
    backlog.acknowledge(second)
    assert (len(backlog), fates()) == (0, {"acknowledged": 2, "unacknowledged": 3, "dropped": 3})


def test_what_is_recalled_goes_first_again_until_it_has_been_sent_often_enough():
    backlog, fates = Backlog("test"), count_fates("test")
    backlog.add(numbered(4), now_s=0)
    for left in ([0, 1, 2, 3], [2, 3]):
        backlog.take(1, now_s=0), backlog.take(1, now_s=0)
        backlog.recall(0, most_sends=2)
        assert euis(backlog.ready()) == left
    assert fates() == {"unacknowledged": 2}


def test_a_full_backlog_drops_its_oldest_and_says_so(caplog):
    backlog, fates = Backlog("full", capacity=3), count_fates("full")
    backlog.add(numbered(5), now_s=0)
    assert (euis(backlog.ready()), fates()) == ([2, 3, 4], {"dropped": 2})
    assert "dropped 2: full_unsent (the backlog is full)" in caplog.text


def test_lanes_take_turns_and_only_the_longest_pays_for_an_overflow():
    backlog = Backlog("test", capacity=5, lane_of=lambda one: one.gateway_eui > 0)
    backlog.add(numbered(7), now_s=0)
    assert (euis(backlog.ready(0)), euis(backlog.ready(1))) == ([0], [3, 4, 5, 6])
    backlog.add(numbered(1), now_s=0)
    backlog.take(1, now_s=0, lane=0)
    assert backlog.lanes == [1, 0]


def test_a_token_that_comes_round_again_gives_up_on_its_last_holder():
    backlog, fates = Backlog("test"), count_fates("test")
    backlog.add([RECEPTION] * 65_540, now_s=0)
    assert max(backlog.take(1, now_s=0) for _ in range(65_540)) == 0xFFFF
    assert (len(backlog), fates()) == (65_536, {"unacknowledged": 4})


@pytest.mark.parametrize(("speed", "done_s"), [(5, 375), (11, 330)])
def test_five_minutes_of_packets_are_caught_up_in_order_at_a_bounded_rate(speed, done_s):
    """15 packets a second, each from 16 gateways, and more arrive all the while."""
    backlog, fates = Backlog("test", catch_up_speed=speed), count_fates("test")
    sent, most_at_once, caught_up_s = [], 0, None
    for tick in range(15 * 400):
        now_s = tick / 15
        backlog.add([RECEPTION._replace(end_us=tick)] * 16, now_s)
        if now_s == 300:
            backlog.rewind(now_s)
        if now_s >= 300 and backlog.ready_lanes(now_s):
            count = len(list(backlog.ready()))
            sent += backlog.acknowledge(backlog.take(count, now_s))
            most_at_once = max(most_at_once, count // 16)
            caught_up_s = caught_up_s or (not backlog and now_s)
    assert [one.end_us for one in sent[::16]] == list(range(15 * 400))
    assert fates() == {"acknowledged": 16 * 15 * 400}
    assert most_at_once <= speed + 1
    assert round(caught_up_s) == done_s


def test_catching_up_skips_the_silences():
    backlog = Backlog("test")
    for queued_s in (0, 200):
        backlog.add([RECEPTION], queued_s)
    backlog.rewind(300)
    for now_s in (300, 300.4):
        assert not backlog.ready_lanes(now_s) and backlog.ready_lanes(now_s + 0.35)
        backlog.take(1, now_s)
