"""A broker, a Redis and controllers of their own for each measurement."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from hopweave_lab.harness.processes import Process
from hopweave_lab.harness.servers import Server, broker_server, redis_cluster, redis_server
from hopweave_lab.studies.speed.usage import MeasuredService, cpu_s


@dataclass
class Testbed:
    folder: Path
    broker: Server
    redis_nodes: list[Server]
    command: str
    program: Path | None
    """Another release's `hopweave` command."""
    settings: dict[str, object]
    controllers: list[MeasuredService] = field(default_factory=list)

    @property
    def controller(self) -> MeasuredService:
        return self.controllers[0]

    @property
    def redis(self) -> Server:
        return self.redis_nodes[0]

    def cpu_s(self) -> dict[str, float]:
        """So far, by kind of process."""
        kinds: dict[str, Sequence[Process]] = {
            "controller": self.controllers,
            "broker": [self.broker],
            "redis": self.redis_nodes,
        }
        return {kind: sum(map(cpu_s, processes)) for kind, processes in kinds.items()}

    def start_controllers(self, count: int, **further: object) -> None:
        """In place of any that are running."""
        self.stop_controllers()
        settings = self.settings | further | {"broker": self.broker.url, "redis": self.redis.url}
        for number in range(count):
            name = f"{self.command}-{number}"
            self.controllers.append(
                MeasuredService(name, [self.command], self.folder, self.program, **settings)
            )
            self.controllers[-1].start()
        for controller in self.controllers:
            controller.wait_until_ready()

    def stop_controllers(self) -> None:
        while self.controllers:
            self.controllers.pop().stop()


@contextmanager
def controller_testbed(
    folder: Path,
    command: str = "controller",
    program: Path | None = None,
    *,
    controllers: int = 1,
    cluster: bool = False,
    **settings: object,
) -> Iterator[Testbed]:
    with ExitStack() as stack:
        enter = stack.enter_context
        nodes = enter(redis_cluster(folder)) if cluster else [enter(redis_server(folder))]
        bed = Testbed(folder, enter(broker_server(folder)), nodes, command, program, settings)
        stack.callback(bed.stop_controllers)
        bed.start_controllers(controllers)
        yield bed
