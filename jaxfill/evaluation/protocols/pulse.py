"""PulseImpute: the error in real patterns of loss, and the beats that a detector finds there."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from jaxfill.evaluation import detectors, entries, metrics, pulse_tasks
from jaxfill.evaluation.contestants import Contestant, Context
from jaxfill.evaluation.intervals import bootstrap, pooled
from jaxfill.evaluation.pulse_tasks import SFREQ, Case, Task, normalised_like
from jaxfill.evaluation.trial import Arrays, Trial, in_turn
from jaxfill.methods.base import Sensors
from jaxfill.numerics.signals import Signal

TOLERANCE = 2  # samples
DETECTORS: dict[str, dict[str, Callable[..., detectors.Beats]]] = {
    "ecg": {"wavelet": detectors.wavelet, "Christov": detectors.christov},
    "ppg": {"peaks": detectors.pulse_peaks},
}
_METHODS = ("mean", "linear", "fft", "beats", "beats:mode")
_SCORES = ("precision", "sensitivity", "F1")
_SIGNALS_IN_UNIT = 20


def run(trial: Trial, methods: Sequence[str]) -> None:
    contestants = entries.enter(trial, methods or _METHODS)
    for task in pulse_tasks.find(trial):
        found: dict[str, list[Arrays]] = defaultdict(list)
        for first in in_turn(task.name, range(0, task.count, _SIGNALS_IN_UNIT)):
            cases = [task.case(i) for i in range(first, min(first + _SIGNALS_IN_UNIT, task.count))]
            for each in contestants:
                if scores := trial.by(
                    each, (task.name, first), partial(_attempt, trial, task, cases)
                ):
                    found[each.name].append(scores)
            for name in cases[0].published:
                fills = [np.where(c.missing, c.published[name], c.truth) for c in cases]
                found[f"authors' {name}"].append(
                    trial.once((task.name, name), partial(score, task.kind, cases, fills))
                )
        for name, parts in found.items():
            _report(
                trial,
                task,
                name,
                {key: np.concatenate([p[key] for p in parts]) for key in parts[0]},
            )
    trial.note(
        "Intervals resample the signals. A beat counts if the same detector finds it within 20 ms "
        "in the clean signal. Rows of the authors score the outputs that they published."
    )


def _attempt(trial: Trial, task: Task, cases: Sequence[Case], contestant: Contestant) -> Arrays:
    sensors = Sensors(task.kind, SFREQ, (task.channel,), np.full((1, 3), np.nan))
    context = Context(sensors, seed=trial.settings.seed)
    return score(
        task.kind, cases, [contestant.repaired(c.truth, c.missing, context) for c in cases]
    )


def score(kind: str, cases: Sequence[Case], fills: Sequence[Signal]) -> Arrays:
    """By signal: the squared "error" with its count, and each detector's counts of beats."""
    found = defaultdict(list)
    for case, fill in zip(cases, fills, strict=True):
        # Scaled only now, since the scale tells of the hidden samples.
        pair = np.array([fill, case.truth])
        fill, truth = np.nan_to_num(
            pair if case.published else normalised_like(pair, case.truth, kind)
        )
        missing = case.missing & np.isfinite(case.truth)
        fill = np.where(missing, fill, truth)
        found["error"].append(metrics.squared_error(fill, truth, missing))
        for name, detect in DETECTORS[kind].items():
            beats = detect(fill[0], SFREQ), detect(truth[0], SFREQ)
            found[name].append(metrics.beat_counts(*beats, missing[0], TOLERANCE))
    return {name: np.array(values) for name, values in found.items()}


def _report(trial: Trial, task: Task, method: str, found: Arrays) -> None:
    trial.add(task.table, task.name, method, "MSE", bootstrap(found["error"], pooled))
    for detector in DETECTORS[task.kind]:
        for place, name in enumerate(_SCORES):
            estimate = bootstrap(found[detector], partial(_beat_score, place))
            trial.add(task.table, task.name, method, f"{name}, {detector}", estimate)


def _beat_score(place: int, counts: np.ndarray) -> float:
    return metrics.beat_scores(counts)[place]
