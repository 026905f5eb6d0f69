"""Tables and progress bars. Text is printed as it is, and never read as Rich's markup."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table

ShowProgress = Callable[[str, float], None]
"""It takes what is going on, and the share that is done."""


def console(**options: Any) -> Console:
    return Console(highlight=False, markup=False, emoji=False, **options)


def number_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    """The first column holds labels, and the others numbers."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for place, heading in enumerate(headings):
        table.add_column(heading, justify="right" if place else "left", overflow="fold")
    for cells in rows:
        table.add_row(*cells)
    return table


@contextmanager
def progress_bar() -> Iterator[ShowProgress]:
    """On standard error, and only if that is a terminal."""
    errors = console(stderr=True)
    columns = BarColumn(20), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=errors, transient=True, disable=not errors.is_terminal) as bar:
        task = bar.add_task("", total=1)
        # At the total, Rich would stop its clock.
        yield lambda doing, done: bar.update(task, description=doing, completed=min(done, 0.999))
