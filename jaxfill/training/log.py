"""What a run reports: `metrics.jsonl`, TensorBoard events, a profile and a progress bar."""

import json
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
from rich import progress
from rich.console import Console
from tensorboardX import SummaryWriter

from jaxfill.io import atomic, versioned
from jaxfill.training.workdir import METRICS, STARTS, TENSORBOARD

# Counted from a run's start. The first steps compile, and fill the input's buffers.
_PROFILED = range(6, 11)
_SAID = {
    "loss": "loss {:.4g}",
    "validation_loss": "validation {:.4g}",
    "validation_gap_mse": "error in gaps {:.3g}",
    "validation_correlation": "correlation {:.3f}",
    "samples_per_second": "{:.4g} windows a second",
    "peak_flops_share": "{:.0%} of the peak FLOP/s",
    "input_wait_share": "{:.0%} of the time waiting for input",
}


class Log:
    """Resumes after step `start`. What a killed run wrote beyond it is dropped."""

    def __init__(self, folder: Path, start: int, total: int, stream: Any, profile: bool) -> None:
        _truncate(folder / METRICS, start)
        self._folder, self._start, self._total = folder, start, total
        self._lines = (folder / METRICS).open("a", buffering=1)
        self._events = SummaryWriter(str(folder / TENSORBOARD), purge_step=start + 1, flush_secs=5)
        self._bar = progress.Progress(
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeRemainingColumn(),
            "{task.description}",
            console=Console(file=stream, highlight=False, markup=False, soft_wrap=True),
            transient=True,
        )
        self._task = self._bar.add_task("starting", total=total, completed=start)
        # A short run is profiled up to its end.
        self._profiled = (
            [min(start + _PROFILED[0], total), start + _PROFILED[-1]] if profile else []
        )
        self._is_profiling = False
        self._bar.start()

    def begin(self, facts: Mapping[str, Any], text: str) -> None:
        now = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
        with (self._folder / STARTS).open("a") as file:
            file.write(json.dumps({"step": self._start, "time": now, **facts}) + "\n")
        self.say(text + (f"\nResuming after step {self._start}." if self._start else ""))

    def say(self, text: str) -> None:
        self._bar.console.print(text)

    def before(self, step: int) -> None:
        self._bar.update(self._task, completed=step - 1)
        if self._profiled and step == self._profiled[0]:
            options = jax.profiler.ProfileOptions()
            options.python_tracer_level = 0  # its events would drown those of the devices
            jax.profiler.start_trace(self._folder / TENSORBOARD, profiler_options=options)
            self._is_profiling = True
        elif self._profiled and step > self._profiled[1]:
            self._end_profile()

    def write(self, step: int, values: Mapping[str, float]) -> None:
        self._bar.update(self._task, description=f"loss {values['loss']:.4g}")
        self._lines.write(json.dumps({"step": step, **values}) + "\n")
        for name, value in values.items():
            self._events.add_scalar(name, value, step)
        if "validation_loss" in values:
            # A batch job's log shows no bar, so these lines are its sign of life.
            said = (form.format(values[name]) for name, form in _SAID.items() if name in values)
            self.say(f"step {step} of {self._total}: {', '.join(said)}")

    def close(self) -> None:
        self._end_profile()
        self._bar.stop()
        self._events.close()
        self._lines.close()

    def _end_profile(self) -> None:
        if self._is_profiling:
            self._is_profiling = False
            jax.profiler.stop_trace()
            self.say(f"The profile is in the workdir's {TENSORBOARD}/plugins/profile.")


def _truncate(path: Path, last_step: int) -> None:
    if not path.exists():
        return
    with atomic.appearing_whole(path) as scratch, path.open() as old, scratch.open("w") as new:
        for line in old:
            try:
                if versioned.parsed(line)["step"] <= last_step:
                    new.write(line)
            except ValueError:
                continue  # cut short by the kill
