"""A progress bar on standard error, where that is a terminal."""

import contextlib
import sys
from collections.abc import Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from jaxfill.core import progress


@contextlib.contextmanager
def progress_bar(in_logs: bool = False) -> Iterator[None]:
    """With `in_logs`, a line for each tenth of a stage where there is no terminal."""
    console = Console(stderr=True)
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
    )
    said: set[tuple[str, int]] = set()

    def show(stage: str, share: float | None) -> None:
        if share is None:
            bar.stop()
            print(stage, file=sys.stderr)
            return
        bar.start()
        bar.update(task, description=stage, completed=share)
        if in_logs and not console.is_terminal and (stage, int(10 * share)) not in said:
            said.add((stage, int(10 * share)))
            print(f"{stage}: {share:.0%}", file=sys.stderr)

    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("Opening", total=1)
        with progress.listening(show):
            yield
