"""A progress bar on standard error, where that is a terminal."""

import contextlib
from collections.abc import Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from jaxfill import progress


@contextlib.contextmanager
def progress_bar() -> Iterator[None]:
    console = Console(stderr=True)
    columns = (
        TextColumn("{task.description}"),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
    )
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("Opening", total=1)
        with progress.listening(
            lambda stage, share: bar.update(task, description=stage, completed=share)
        ):
            yield
