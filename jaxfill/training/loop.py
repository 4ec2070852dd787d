"""The training loop."""

import contextlib
import enum
import math
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from jaxfill.core.errors import InputError
from jaxfill.io import buckets
from jaxfill.io.buckets import Place
from jaxfill.models.batch import Batch, Terms
from jaxfill.models.network import Weights
from jaxfill.training import batches, cluster, export, figures, machine, watchdog, workdir
from jaxfill.training.checkpoints import Checkpoints, Saver, saving
from jaxfill.training.experiment import Experiment
from jaxfill.training.halt import Halt, Unfailing, on_signals
from jaxfill.training.log import Log
from jaxfill.training.mirror import Mirror
from jaxfill.training.pace import Pace
from jaxfill.training.step import State


@dataclass(frozen=True)
class Summary:
    ending: str  # "finished", "interrupted" or "diverged"
    step: int
    latest: int | None  # checkpoints
    best: int | None


class _Request(enum.IntEnum):
    """What a process asks of all the others. They act on the maximum."""

    GO_ON = 0
    SAVE = 1
    STOP = 2


@dataclass(frozen=True)
class _Run:
    experiment: Experiment
    saver: Saver
    log: Log | None  # only the leading process has one
    halt: Halt
    report_progress: Callable[[], None]


def train(config: ConfigDict, folder: str | os.PathLike[str], profile: bool = False) -> Summary:
    """Trains, from the latest checkpoint in `folder` if there is one."""
    with contextlib.ExitStack() as stack:
        report_progress = stack.enter_context(watchdog.watching(config.stall_minutes))
        place, halt = buckets.locate(folder), stack.enter_context(on_signals())
        experiment, leads = Experiment(config), jax.process_index() == 0
        if warning := machine.idle_accelerator():
            Unfailing(sys.stderr, halt).write(warning + "\n")
        with cluster.together():
            if leads:
                claim = workdir.claimed(place, experiment.config, experiment.selection)
                confirm = stack.enter_context(claim)
        with cluster.together():
            if not leads:
                confirm = workdir.joined(place)
            stored = Checkpoints(place)
        state, position = _first_state(experiment, stored)
        report_progress()
        with cluster.together():
            log = None
            if leads:
                logging = _logging(experiment, place, stored.latest or 0, confirm, halt, profile)
                # The metrics are sent first, so that a resumed run finds all up to its checkpoint.
                log, confirm = stack.enter_context(logging)
        with saving(stored, config.keep_checkpoints, confirm) as saver:
            ending, step = _run(
                _Run(experiment, saver, log, halt, report_progress), state, position
            )
    return Summary(ending, step, stored.latest, stored.best)


def _first_state(experiment: Experiment, stored: Checkpoints) -> tuple[State, int]:
    step = stored.latest or 0
    if cluster.anyone(step != cluster.from_leader(np.array(step))):
        raise InputError(f"The hosts see different checkpoints in {stored.folder}. Share it.")
    if not step:
        return experiment.steps.init(experiment.inherited), 0
    return stored.restore(step, experiment.steps.abstract), stored.progress(step)["position"]


@contextlib.contextmanager
def _logging(
    experiment: Experiment,
    place: Place,
    start: int,
    confirm: Callable[[], None],
    halt: Halt,
    profile: bool,
) -> Iterator[tuple[Log, Callable[[], None]]]:
    """Also yields a function that brings a bucket's copy of the log up to date."""
    with contextlib.ExitStack() as stack:
        if isinstance(place, Path):
            folder, send = place, confirm
        else:
            mirror = Mirror(place, (workdir.METRICS, workdir.STARTS), confirm)
            stack.callback(mirror.close)
            folder, send = mirror.folder, mirror.send
        log = Log(folder, start, experiment.total, Unfailing(sys.stderr, halt), profile)
        stack.callback(log.close)
        facts = machine.facts(experiment)
        log.begin(facts, machine.described(facts))
        if warning := export.keep_program(experiment, place):
            log.say(warning)
        yield log, send


def _run(run: _Run, state: State, position: int) -> tuple[str, int]:
    """The host stays one step ahead of the devices, and so never makes them wait for it."""
    experiment, halt = run.experiment, run.halt
    config, steps, total = experiment.config, experiment.steps, experiment.total
    start = int(state.step)
    if start >= total:
        return "finished", start
    pace, requests = Pace(start, config.batch_size, steps.flops_at), _Requests(run)
    stream = batches.training(experiment.selection, config, position, experiment.share)
    held_out: list[Batch] | None = None

    def next_rows() -> Any:
        began = time.monotonic()
        local = next(stream)
        pace.waited += time.monotonic() - began
        return experiment.placement.put_rows(local)

    def logged(step: int, values: dict[str, float]) -> bool:
        is_finite = all(map(math.isfinite, values.values()))
        if run.log and is_finite:
            run.log.write(step, values | pace.read(step))
        return is_finite

    with contextlib.closing(stream):
        rows, earlier = next_rows(), None
        # Every save needs this compiled, and a scheduler's warning leaves no time for that.
        steps.score(state.weights, rows, 0, steps.draw)
        for step in range(start + 1, total + 1):
            run.report_progress()
            if run.log:
                run.log.before(step)
            with jax.profiler.StepTraceAnnotation("train", step_num=step):
                state, terms = steps.train_at(step)(state, rows, requests.next(), steps.draw)
                rows, position = next_rows(), position + config.batch_size
                # Were the host further ahead, a signal would have to wait for all those steps.
                jax.block_until_ready(earlier)
            request = requests.agreed(earlier)
            is_due = earlier and (step - 1) % config.log_every == 0
            if is_due and not logged(step - 1, _on_host(earlier)):
                return "diverged", step - 1
            validates = step % config.validate_every == 0 or step == total
            earlier = terms
            if not (validates or request or step % config.checkpoint_every == 0):
                continue
            request, earlier = max(request, requests.agreed(terms)), None
            values = _on_host(terms)
            if validates:
                if held_out is None:
                    held_out = _validation_batches(run)
                # The last validation is seen through, since no later run would make up for it.
                values |= _validate(run, state.weights, held_out, may_stop=step < total)
            # The loss was taken before the update, so it cannot vouch for these weights.
            proof = float(steps.score(state.weights, rows, 0, steps.draw)["loss"])
            if not all(map(math.isfinite, [proof, *values.values()])):
                return "diverged", step
            if validates or request == _Request.STOP or step % config.log_every == 0:
                logged(step, values)
            run.saver.save(step, state, position, values.get("validation_loss"))
            run.report_progress()
            if step < total and (request == _Request.STOP or cluster.anyone(halt.is_set())):
                return "interrupted", step
            requests.saved()
    return "finished", total


class _Requests:
    """Several processes must save and stop at the same step, so the step reduces their requests."""

    def __init__(self, run: _Run) -> None:
        self._run, experiment = run, run.experiment
        self._is_alone = experiment.share.processes == 1
        self._seconds = 60 * experiment.config.checkpoint_minutes or math.inf
        size = experiment.config.batch_size // experiment.share.processes
        self._rows = [experiment.placement.put_rows(np.full(size, x, np.int8)) for x in _Request]
        self.saved()

    def saved(self) -> None:
        self._due = time.monotonic() + self._seconds

    def next(self) -> Any:
        return self._rows[_Request.GO_ON if self._is_alone else self._own()]

    def agreed(self, terms: Terms | None) -> int:
        return self._own() if self._is_alone else int(terms["request"]) if terms else _Request.GO_ON

    def _own(self) -> int:
        if self._run.halt.is_set() or self._run.saver.has_failed:
            return _Request.STOP
        return _Request.SAVE if time.monotonic() >= self._due else _Request.GO_ON


def _on_host(terms: Terms | None) -> dict[str, float]:
    return {name: float(x) for name, x in jax.device_get(terms).items() if name != "request"}


def _validation_batches(run: _Run) -> list[Batch]:
    experiment, found = run.experiment, []
    for batch in batches.validation(experiment.selection, experiment.config, experiment.share):
        found.append(batch)
        run.report_progress()
    return found


def _validate(
    run: _Run, weights: Weights, held_out: Sequence[Batch], may_stop: bool
) -> dict[str, float]:
    """Nothing, if it is halted."""
    steps, sums = run.experiment.steps, []
    for index, local in enumerate(held_out):
        if may_stop and cluster.anyone(run.halt.is_set()):
            return {}
        rows = run.experiment.placement.put_rows(local)
        sums.append(steps.score(weights, rows, index, steps.draw))
        jax.block_until_ready(sums[-2:-1])  # one batch ahead, as in training
        run.report_progress()
    found = list(map(_on_host, sums))
    totals = {name: sum(each[name] for each in found) for name in found[0]} if found else {}
    return {f"validation_{name}": mean for name, mean in figures.means(totals).items()}
