from hopweave_controller.outputs.backlog import Backlog
from tests.outputs.pooled import RECEPTION, count_fates


def numbered(count):
    return [RECEPTION._replace(gateway_eui=number) for number in range(count)]


def euis(receptions):
    return [one.gateway_eui for one in receptions]


def test_each_reception_meets_exactly_one_fate():
    backlog, fates = Backlog("test", patience_s=5), count_fates("test")
    backlog.add(numbered(8), now_s=0)
    (first, _), (second, _) = backlog.take(2), backlog.take(3)
    assert (euis(backlog.acknowledge(first)), backlog.acknowledge(first)) == ([0, 1], [])
    backlog.add(numbered(1), now_s=1)
    backlog.expire(4.9)
    assert (len(backlog), fates()) == (7, {"acknowledged": 2})
    backlog.expire(5)
    backlog.acknowledge(second)
    assert (len(backlog), fates()) == (1, {"acknowledged": 2, "unacknowledged": 3, "dropped": 3})


def test_a_full_backlog_drops_its_oldest():
    backlog, fates = Backlog("test", patience_s=5, capacity=3), count_fates("test")
    backlog.add(numbered(5), now_s=0)
    assert (euis(backlog.take(9)[1]), fates()) == ([2, 3, 4], {"dropped": 2})


def test_lanes_take_turns_and_only_the_longest_pays_for_an_overflow():
    backlog = Backlog("test", patience_s=5, capacity=5, lane_of=lambda one: one.gateway_eui > 0)
    backlog.add(numbered(7), now_s=0)
    assert (euis(backlog.queued(0)), euis(backlog.queued(1))) == ([0], [3, 4, 5, 6])
    backlog.add(numbered(1), now_s=0)
    backlog.take(1, lane=0)
    assert backlog.lanes == [1, 0]


def test_a_token_that_comes_round_again_gives_up_on_its_last_holder():
    backlog, fates = Backlog("test", patience_s=5, capacity=70_000), count_fates("test")
    backlog.add([RECEPTION] * 65_540, now_s=0)
    assert max(backlog.take(1)[0] for _ in range(65_540)) == 0xFFFF
    assert (len(backlog), fates()) == (65_536, {"unacknowledged": 4})
