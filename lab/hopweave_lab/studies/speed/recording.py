"""Record what real gateway agents report while a real pipeline gives them orders.

Time is virtual, so it takes only as long as the work does.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

from hopweave.policy import WINDOW_MS, Policy
from hopweave.service.lifecycle import now_us
from hopweave.v1.forwarding_pb2 import Command
from hopweave.v1.uplink_pb2 import Uplinks
from hopweave.wire.forwarding import Orders
from hopweave.wire.topics import Topics
from hopweave_controller.allowance import HeaderAllowance
from hopweave_controller.dispatch import Dispatcher
from hopweave_controller.intake import read_reports
from hopweave_controller.pipeline import Pipeline
from hopweave_controller.roster import Roster
from hopweave_controller.storage.server import RedisServer
from hopweave_controller.storage.store import Store, UplinkBatch
from hopweave_controller.timing import Timing
from hopweave_gateway.agent import Agent, AgentSettings
from hopweave_lab.network.run.redis_state import connected
from hopweave_lab.studies.speed.scenario import Sent, simulate
from hopweave_sim.feed.segments import TICK_US, Segment, cut_segments
from hopweave_sim.simulation import Simulation

GATEWAYS = 16
LOAD_MBPS = 4
"""On each channel. About one packet in ten is then undecodable."""

_DURATION_S = 1
_DRAIN_S = 0.5
_ROUND_US = TICK_US // 2


@dataclass
class Recording:
    policy: Policy
    sent: Sent
    reports: list[tuple[int, int, bytes]] = field(default_factory=list)
    """When, from which gateway of the layout, and the serialised `Report`."""
    orders: list[Orders] = field(default_factory=list)
    delivered: set[int] = field(default_factory=set)
    """The numbers of the packets that came out."""


class _Outlet:
    def __init__(self, delivered: set[int]) -> None:
        self._delivered = delivered

    def deliver(self, batch: UplinkBatch) -> None:
        uplinks = Uplinks.FromString(batch.message).uplinks
        self._delivered.update(uplink.transmission.packet for uplink in uplinks)

    def report_losses(self, message: bytes) -> None:
        """Whatever was not delivered is taken as lost."""


async def record(policy: Policy, packets: int, redis_url: str) -> Recording:
    simulation = simulate(
        gateways=GATEWAYS,
        packets_per_s=packets / _DURATION_S,
        duration_s=_DURATION_S,
        channel_load_mbps=LOAD_MBPS,
    )
    epoch_us = time_us = now_us()
    recording = Recording(policy, Sent.of(simulation, epoch_us))
    agents = [Agent(AgentSettings(policy=policy), simulation.channels_hz) for _ in range(GATEWAYS)]
    dispatcher = Dispatcher(policy, WINDOW_MS, Topics(), Roster())
    allowance, timing = HeaderAllowance(packets * GATEWAYS), Timing()
    async with connected(RedisServer(redis_url)) as client:
        store = Store(client, f"recording-{policy}", timing)
        pipeline = Pipeline(
            store, dispatcher, _Outlet(recording.delivered), timing, lambda: time_us
        )
        for segment, tick in _ticks(simulation):
            time_us = epoch_us + tick * TICK_US
            for gateway, agent in enumerate(agents):
                bursts = segment.bursts[segment.rows(gateway, tick - 1, tick)]
                bursts.start_us = bursts.start_us + epoch_us
                agent.receive_bursts(bursts, time_us, time_us)
            for _ in range(TICK_US // _ROUND_US):
                reports = _due_reports(agents, time_us)
                recording.reports += [(time_us, *report) for report in reports]
                await pipeline.process(read_reports(reports, allowance, time_us))
                await pipeline.tick([])
                for _, command in dispatcher.take_due(time_us):
                    recording.orders.append(Orders.read(Command.FromString(command).orders))
                    for agent in agents:
                        agent.receive_command(command, time_us)
                time_us += _ROUND_US
    return recording


def _ticks(simulation: Simulation) -> Iterator[tuple[Segment, int]]:
    for segment in cut_segments(simulation):
        for tick in range(segment.from_tick + 1, segment.until_tick + 1):
            if tick * TICK_US > (simulation.end_s + _DRAIN_S) * 1e6:
                return
            yield segment, tick


def _due_reports(agents: list[Agent], time_us: int) -> list[tuple[int, bytes]]:
    return [
        (gateway, report)
        for gateway, agent in enumerate(agents)
        if agent.due_us is not None and agent.due_us <= time_us
        for report in agent.take_reports()
    ]
