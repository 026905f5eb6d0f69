"""Which runs go when: the busy ones alone, and then the quiet ones side by side."""

import multiprocessing
import signal
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

from hopweave.errors import HopweaveError
from hopweave_lab.studies.overhead.measuring import measure
from hopweave_lab.studies.overhead.plan import Plan, Point, Trial
from hopweave_lab.studies.overhead.rows import Row

_TICK_S = 0.5


def in_turn(trials: Sequence[Trial]) -> list[Trial]:
    """The longest quiet runs start first, and the short ones fill the places that are left."""
    return sorted(trials, key=lambda trial: (trial.quiet, -trial.expected_s * trial.quiet))


def expected_s(trials: Sequence[Trial], side_by_side: int) -> float:
    places_s = [0.0] * side_by_side
    for trial in in_turn(trials):
        if trial.quiet:
            places_s[places_s.index(min(places_s))] += trial.expected_s
    return max(places_s) + sum(trial.expected_s for trial in trials if not trial.quiet)


def carry_out(
    plan: Plan, out: Path, tick: Callable[[Sequence[Trial]], None]
) -> Generator[tuple[Trial, list[Row]], None, None]:
    """Each run has a process of its own. `tick` is told, twice a second, which are going."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__])
    points = {trial.name: point for point in plan.points for trial in point.trials}
    waiting = deque(in_turn(plan.trials))
    going: dict[Any, tuple[Trial, BaseProcess]] = {}

    def has_room(trial: Trial) -> bool:
        together = trial.quiet and all(other.quiet for other, _ in going.values())
        return len(going) < (plan.request.side_by_side if together else 1)

    on_sigterm = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        while waiting or going:
            while waiting and has_room(waiting[0]):
                trial, (answers, theirs) = waiting.popleft(), context.Pipe(duplex=False)
                job = theirs, plan.request.scenario, points[trial.name], trial, out
                with theirs, _uninterrupted():
                    (worker := context.Process(target=_work, args=job)).start()
                    going[answers] = trial, worker
            tick([trial for trial, _ in going.values()])
            for ready in wait(list(going), _TICK_S):
                trial, process = going.pop(ready)
                yield trial, _answer(ready, trial, process)
    finally:
        for _, process in going.values():
            process.terminate()
        for _, process in going.values():
            process.join()
        signal.signal(signal.SIGTERM, on_sigterm)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ctrl-C waits for the block's end. A start that is cut short would crash the fork server."""
    pressed: list[object] = []
    handler = signal.signal(signal.SIGINT, lambda *_: pressed.append(True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
    if pressed:
        raise KeyboardInterrupt


def _answer(answers: Any, trial: Trial, process: BaseProcess) -> list[Row]:
    try:
        answer: list[Row] | Exception = answers.recv()
    except EOFError:
        answer = HopweaveError(f"the run {trial.name} ended without results")
    answers.close()
    process.join()
    if isinstance(answer, Exception):
        raise answer
    return answer


def _work(answers: Connection, scenario: Path, point: Point, trial: Trial, out: Path) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt, BrokenPipeError):
        try:
            answers.send(measure(scenario, point, trial, out))
        except (HopweaveError, OSError) as error:
            answers.send(error)
