"""The training loop."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from jaxfill.core import paths
from jaxfill.models.network import Weights
from jaxfill.training import batches, workdir
from jaxfill.training.checkpoints import Checkpoints
from jaxfill.training.experiment import Experiment
from jaxfill.training.log import Log


@dataclass(frozen=True)
class Outcome:
    ending: str  # "finished", "interrupted" or "diverged"
    step: int
    latest: int | None  # checkpoints
    best: int | None


def train(config: ConfigDict, folder: Path) -> Outcome:
    """Trains, from the latest checkpoint in `folder` if there is one."""
    folder = paths.local(folder)
    with contextlib.ExitStack() as stack:
        halt = stack.enter_context(_halt_on_signals())
        experiment = Experiment(config)
        leads = jax.process_index() == 0
        stack.enter_context(workdir.claimed(folder, experiment.config, experiment.selection, leads))
        checkpoints = stack.enter_context(contextlib.closing(Checkpoints(folder)))
        log = None
        if leads:
            log = Log(folder, checkpoints.latest or 0, experiment.total)
            stack.callback(log.close)
        ending, step = _run(experiment, checkpoints, log, halt)
    return Outcome(ending, step, checkpoints.latest, checkpoints.best)


def _run(
    experiment: Experiment, checkpoints: Checkpoints, log: Log | None, halt: threading.Event
) -> tuple[str, int]:
    config, steps, total = experiment.config, experiment.steps, experiment.total
    start = checkpoints.latest or 0
    if start >= total:
        return "finished", start
    if start:
        state, position = checkpoints.restore(start, steps.abstract)
    else:
        state, position = steps.init(experiment.inherited), 0
    stream = batches.training(experiment.selection, config, position, experiment.share)

    def next_rows() -> Any:
        local = next(stream)
        return experiment.placement.put_rows((local, np.full(len(local.signal), halt.is_set())))

    with contextlib.closing(stream):
        rows, began = next_rows(), time.monotonic()
        for step in range(start + 1, total + 1):
            state, terms = steps.train_at(step)(state, *rows)
            rows, position = next_rows(), position + config.batch_size  # while the devices work
            jax.block_until_ready(terms)
            validates = step % config.validate_every == 0 or step == total
            saves = validates or step % config.checkpoint_every == 0
            logs = validates or step % config.log_every == 0
            # Several processes must stop at the same step, and agree on it through the terms.
            halted = halt.is_set() and experiment.share.processes == 1
            if log:
                log.advance(step)
            if not (saves or logs or halted):
                continue  # with nothing sent to the host
            values = {name: float(value) for name, value in jax.device_get(terms).items()}
            halted = (bool(values.pop("halt")) or halted) and step < total
            saves |= halted
            if validates:
                values |= _validate(experiment, state.weights)
            # The loss was taken before the update, so it cannot vouch for these weights.
            proof = float(steps.score(state.weights, rows[0], 0)["loss"]) if saves else 0.0
            if not all(map(math.isfinite, [proof, *values.values()])):
                return "diverged", step
            if log and logs:
                log.write(step, values | {"seconds": round(time.monotonic() - began, 3)})
            if saves:
                checkpoints.save(step, state, position, values.get("validation_loss"))
            if halted:
                return "interrupted", step
    return "finished", total


def _validate(experiment: Experiment, weights: Weights) -> dict[str, float]:
    rows = batches.validation(experiment.selection, experiment.config, experiment.share)
    sums = [
        jax.device_get(experiment.steps.score(weights, experiment.placement.put_rows(local), index))
        for index, local in enumerate(rows)
    ]
    windows = sum(float(each.pop("windows")) for each in sums)
    names = sums[0] if windows else ()
    return {f"validation_{name}": sum(float(s[name]) for s in sums) / windows for name in names}


@contextlib.contextmanager
def _halt_on_signals() -> Iterator[threading.Event]:
    halt = threading.Event()
    is_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGTERM, signal.SIGINT) if is_main else ()
    before = {number: signal.signal(number, lambda *_: halt.set()) for number in numbers}
    try:
        yield halt
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
