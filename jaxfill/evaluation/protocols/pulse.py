"""PulseImpute: the error in real patterns of loss, and the beats that a detector finds there."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from jaxfill.evaluation import batches, detectors, entries, metrics, pulse_tasks, sources
from jaxfill.evaluation.benchmark import Arrays, Benchmark, in_turn
from jaxfill.evaluation.contestants import Contestant, Context
from jaxfill.evaluation.intervals import bootstrap, pooled
from jaxfill.evaluation.pulse_tasks import FIVE_MINUTES, SFREQ, Case, Task, normalised_like
from jaxfill.methods.base import Sensors
from jaxfill.numerics.resampling import rate_ratio, resample
from jaxfill.numerics.signals import Signal

TOLERANCE = 2  # samples
DETECTORS: dict[str, dict[str, Callable[..., detectors.Beats]]] = {
    "ecg": {"wavelet": detectors.wavelet, "Christov": detectors.christov},
    "ppg": {"peaks": detectors.pulse_peaks},
}
_METHODS = ("mean", "linear", "fft", "beats", "beats:mode")
_SCORES = ("precision", "sensitivity", "F1")


def run(bench: Benchmark, methods: Sequence[str]) -> None:
    sets = sources.prepared(bench.data, ("ecg", "ppg"))
    prepare = (lambda: sets[0]) if len(sets) == 1 else None
    contestants = entries.enter(bench, methods or _METHODS, prepare=prepare)
    for task in pulse_tasks.find(bench):
        found: dict[str, list[Arrays]] = defaultdict(list)
        # A unit of work is as many signals as a network takes together, on any machine.
        values = task.channels * FIVE_MINUTES * task.sfreq / SFREQ
        size = int(np.clip(batches.MOST_VALUES // values, 1, batches.MOST_SIGNALS))
        for first in in_turn(task.name, range(0, task.count, size)):
            cases = [task.case(i) for i in range(first, min(first + size, task.count))]
            unit, people = (task.name + task.identity, first), {c.participant for c in cases}
            for each in contestants:
                if scores := bench.by(each, unit, partial(_attempt, bench, task, cases), people):
                    found[each.name].append(scores)
            for name in cases[0].published:
                fills = [np.where(c.missing, c.published[name], c.truth) for c in cases]
                found[f"authors' {name}"].append(
                    bench.once((*unit, name), partial(score, task.kind, cases, fills))
                )
        for name, parts in found.items():
            _report(
                bench,
                task,
                name,
                {key: np.concatenate([p[key] for p in parts]) for key in parts[0]},
            )
    bench.note(
        "Intervals resample the signals. A beat counts if the same detector finds it within 20 ms "
        "in the clean signal. Rows of the authors score the outputs that they published."
    )


def _attempt(bench: Benchmark, task: Task, cases: Sequence[Case], contestant: Contestant) -> Arrays:
    def context(case: Case) -> Context:
        names = case.ch_names or (task.channel,)
        sensors = Sensors(task.kind, task.sfreq, names, np.full((len(names), 3), np.nan))
        return Context(sensors, participant=case.participant, seed=bench.settings.seed)

    fills = contestant.repaired([(case.truth, case.missing, context(case)) for case in cases])
    return score(task.kind, cases, fills, task.sfreq)


def score(
    kind: str, cases: Sequence[Case], fills: Sequence[Signal], sfreq: float = SFREQ
) -> Arrays:
    """By signal: the squared "error" with its count, and each detector's counts of beats."""
    found = defaultdict(list)
    for case, fill in zip(cases, fills, strict=True):
        # Scaled only now, since the scale tells of the hidden samples.
        recorded = np.isfinite(case.truth).any(axis=1)
        pair = np.array([fill, case.truth])[:, recorded]
        fill, truth = np.nan_to_num(
            pair if case.published else normalised_like(pair, pair[1], kind)
        )
        missing = (case.missing & np.isfinite(case.truth))[recorded]
        fill = np.where(missing, fill, truth)
        found["error"].append(metrics.squared_error(fill, truth, missing))
        # The detectors and their tolerance are the paper's, for 100 Hz.
        ratio = rate_ratio(sfreq, SFREQ)
        fill, truth = resample(fill, ratio), resample(truth, ratio)
        nearest = np.round(np.arange(truth.shape[1]) / float(ratio)).astype(int)
        missing = missing[:, nearest.clip(max=missing.shape[1] - 1)]
        for name, detect in DETECTORS[kind].items():
            counts = [
                metrics.beat_counts(detect(ours, SFREQ), detect(real, SFREQ), lost, TOLERANCE)
                for ours, real, lost in zip(fill, truth, missing, strict=True)
            ]
            found[name].append(np.sum(counts, axis=0))
    return {name: np.array(values) for name, values in found.items()}


def _report(bench: Benchmark, task: Task, method: str, found: Arrays) -> None:
    bench.add(task.table, task.name, method, "MSE", bootstrap(found["error"], pooled))
    for detector in DETECTORS[task.kind]:
        for place, name in enumerate(_SCORES):
            estimate = bootstrap(found[detector], partial(_beat_score, place))
            bench.add(task.table, task.name, method, f"{name}, {detector}", estimate)


def _beat_score(place: int, counts: np.ndarray) -> float:
    return metrics.beat_scores(counts)[place]
