"""While a command works, all that is printed goes to standard error, with a bar on a terminal."""

import contextlib
import ctypes
import os
import sys
from collections.abc import Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from jaxfill.core import progress
from jaxfill.report.printing import printable, say


@contextlib.contextmanager
def stdout_to_stderr() -> Iterator[None]:
    """Libraries print, also from C as LAPACK does, and that would spoil a command's result."""
    sys.stdout.flush()
    real = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        ctypes.CDLL(None).fflush(None)
        os.dup2(real, 1)
        os.close(real)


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
            say(stage, file=sys.stderr)
            return
        bar.start()
        bar.update(task, description=printable(stage), completed=share)
        if in_logs and not console.is_terminal and (stage, int(10 * share)) not in said:
            said.add((stage, int(10 * share)))
            say(f"{stage}: {share:.0%}", file=sys.stderr)

    bar = Progress(*columns, console=console, transient=True, disable=not console.is_terminal)
    with stdout_to_stderr(), bar:
        task = bar.add_task("Opening", total=1)
        with progress.listening(show):
            yield
