"""What a run reports: `metrics.jsonl`, TensorBoard events and a progress bar."""

import json
from collections.abc import Mapping
from pathlib import Path

from rich import progress
from rich.console import Console
from tensorboardX import SummaryWriter

from jaxfill.io import atomic
from jaxfill.training.workdir import METRICS


class Log:
    """Resumes after step `start`. What a killed run wrote beyond it is dropped."""

    def __init__(self, workdir: Path, start: int, total: int) -> None:
        _truncate(workdir / METRICS, start)
        self._lines = (workdir / METRICS).open("a", buffering=1)
        self._events = SummaryWriter(str(workdir / "tensorboard"), purge_step=start + 1)
        self._bar = progress.Progress(
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeRemainingColumn(),
            "{task.description}",
            console=Console(stderr=True),
            transient=True,
        )
        self._task = self._bar.add_task("starting", total=total, completed=start)
        self._total = total
        self._bar.start()

    def advance(self, step: int) -> None:
        self._bar.update(self._task, completed=step)

    def write(self, step: int, values: Mapping[str, float]) -> None:
        self._bar.update(self._task, description=f"loss {values['loss']:.4g}")
        self._lines.write(json.dumps({"step": step, **values}) + "\n")
        for name, value in values.items():
            self._events.add_scalar(name, value, step)
        if "validation_loss" in values:
            # A batch job's log shows no bar, so these lines are its sign of life.
            self._bar.console.print(
                f"step {step} of {self._total}: loss {values['loss']:.4g}, validation "
                f"{values['validation_loss']:.4g}",
                highlight=False,
            )

    def close(self) -> None:
        self._bar.stop()
        self._events.close()
        self._lines.close()


def _truncate(path: Path, last_step: int) -> None:
    if not path.exists():
        return
    with atomic.appearing_whole(path) as scratch, path.open() as old, scratch.open("w") as new:
        for line in old:
            try:
                if json.loads(line)["step"] <= last_step:
                    new.write(line)
            except ValueError:
                continue  # cut short by the kill
