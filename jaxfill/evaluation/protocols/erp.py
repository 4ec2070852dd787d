"""OptSpace's application: what is left of an evoked response after rejection, spline and repair."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfill.core.errors import InputError, listing
from jaxfill.core.labels import find_one
from jaxfill.evaluation import entries, filtered, sources
from jaxfill.evaluation.benchmark import Arrays, Benchmark, in_turn
from jaxfill.evaluation.contestants import Contestant, Context, built_in
from jaxfill.evaluation.filtered import Filtered
from jaxfill.evaluation.intervals import Estimate, bootstrap
from jaxfill.evaluation.metrics import Missing, correlation
from jaxfill.methods.optspace import optspace_denoise
from jaxfill.numerics.signals import Signal
from jaxfill.report import benchmark_figures

# Seconds from the event.
EPOCH, RESPONSE, VARIABILITY = (-0.2, 0.8), (0.25, 0.45), (0.4, 0.6)
_MOST_BAD = 0.5  # of a trial's entries or, for the spline, of its channels
_ADDED_SHARE = 0.1
_REJECTION, _SPLINE = "rejection", "spline_of_whole_channels"
_METHODS = ("optspace_whole_block", "optspace", "gaussian")

Epochs = Float[np.ndarray, "trial channel time"]


@dataclass(frozen=True)
class _Study:
    recording: Filtered
    samples: Int[np.ndarray, "trial time"]
    times: Float[np.ndarray, " time"]
    cluster: list[int]

    def cut(self, signal: np.ndarray) -> np.ndarray:
        return signal[:, self.samples].swapaxes(0, 1)

    def during(self, seconds: tuple[float, float]) -> Bool[np.ndarray, " time"]:
        return (seconds[0] <= self.times) & (self.times <= seconds[1])

    def measures(self, epochs: Epochs, kept: Bool[np.ndarray, " trial"]) -> Arrays:
        """After baseline correction, the average reference, and scaling by global field power."""
        epochs = epochs[kept] - epochs[kept][..., self.times < 0].mean(axis=2, keepdims=True)
        epochs -= epochs.mean(axis=1, keepdims=True)
        epochs /= epochs.std(axis=1).mean(axis=1)[:, None, None]
        maps = epochs[..., self.during(VARIABILITY)].transpose(2, 0, 1)
        alike = (
            np.mean([correlation(each[:, None], each) for each in maps], axis=0)
            if kept.any()
            else np.zeros((0, 0))
        )
        apart = (1 - alike).sum(axis=1) / max(len(alike) - 1, 1)
        return {"kept": kept, "traces": epochs[:, self.cluster].mean(axis=1), "apart": apart}


def run(bench: Benchmark, methods: Sequence[str]) -> None:
    contestants = entries.enter(bench, methods or _METHODS, {"optspace_whole_block": _whole_block})
    if sources.prepared(bench.data, ("eeg",)) and not (bench.data / "eeglab").is_dir():
        raise InputError(
            f"{bench.data} is a prepared data set, which keeps no onsets. Name the folder of the "
            "recordings."
        )
    (readers,) = filtered.find(bench.data, ("eeglab",)).values()
    found: dict[tuple[str, str], list[Arrays]] = defaultdict(list)
    for read in in_turn("Recordings", readers[: bench.count(len(readers), 1)]):
        study = _study(bench, next(read()))
        recording = study.recording
        added = _added_damage(
            recording.bad.shape, recording.sensors.sfreq, bench.rng(recording.name)
        )
        for condition, bad in {
            "as recorded": recording.bad,
            "simulated damage added": recording.bad | added,
        }.items():
            unit = recording.name, condition
            clean = study.cut(bad)[:, ~bad.all(axis=1)].sum(axis=(1, 2)) == 0
            spline = Contestant(_SPLINE, filtered.spline_of_whole_channels)
            own = {
                _REJECTION: bench.once(
                    (*unit, _REJECTION), partial(_by_trial, bench, study, bad, clean, spline)
                ),
                _SPLINE: bench.by(
                    spline,
                    unit,
                    partial(
                        _by_trial,
                        bench,
                        study,
                        bad,
                        study.cut(bad).any(axis=2).mean(axis=1) <= _MOST_BAD,
                    ),
                ),
                **{
                    c.name: bench.by(c, unit, partial(_continuous, bench, study, bad))
                    for c in contestants
                },
            }
            for name, measures in own.items():
                if measures:
                    found[condition, name].append(
                        {**measures, "response": study.during(RESPONSE), "times": study.times}
                    )
    _report(bench, found)


def _study(bench: Benchmark, recording: Filtered) -> _Study:
    sensors, counts = recording.sensors, Counter(event.description for event in recording.events)
    wanted = bench.settings.events or [name for name, _ in counts.most_common(1)]
    offsets = np.arange(*(round(seconds * sensors.sfreq) for seconds in EPOCH))
    onsets = [round(e.onset * sensors.sfreq) for e in recording.events if e.description in wanted]
    samples = np.array(onsets, int)[:, None] + offsets
    samples = samples[(samples[:, 0] >= 0) & (samples[:, -1] < recording.bad.shape[1])]
    if len(samples) < 2:
        raise InputError(
            f"{recording.name} has {len(samples)} events of {listing(wanted) or 'any name'}. Its "
            f"events are: {listing(counts) or 'none'}. Choose with --events."
        )
    named = [find_one(name, list(sensors.names)) for name in bench.settings.channels]
    cluster = named or sorted(
        np.argsort(sensors.positions[:, 1])[: len(sensors.names) // 4].tolist()
    )
    bench.note(
        f"The response to {listing(wanted)}, averaged over "
        f"{listing(sensors.names[row] for row in cluster)}."
    )
    return _Study(recording, samples, offsets / sensors.sfreq, cluster)


def _added_damage(shape: tuple[int, ...], sfreq: float, rng: np.random.Generator) -> Missing:
    """Spans of 0.1 to 1 s in one to four channels, in bursts: infants move, and then keep still."""
    damage = np.zeros(shape, bool)
    while damage.mean() < _ADDED_SHARE:
        centre = rng.integers(shape[1])
        for _ in range(shape[0]):
            start = max(round(centre + rng.normal(0, 0.7 * sfreq)), 0)
            damage[
                rng.integers(shape[0], size=rng.integers(1, 5)),
                start : start + round(rng.uniform(0.1, 1) * sfreq),
            ] = True
    return damage


def _whole_block(signals: Sequence[Signal], context: Context) -> list[Signal]:
    """The paper's OptSpace, with the spline for what it cannot determine."""
    models = [optspace_denoise(signal, seed=context.seed) for signal in signals]
    known = [np.where(np.isnan(model), x, model) for model, x in zip(models, signals, strict=True)]
    return list(built_in("spline")(known, context))


def _by_trial(
    bench: Benchmark, study: _Study, bad: Missing, kept: np.ndarray, contestant: Contestant
) -> Arrays:
    epochs, masks = study.cut(study.recording.signal), study.cut(bad)
    if kept.any():
        context = Context(study.recording.sensors, seed=bench.settings.seed)
        epochs[kept] = contestant.attempt(list(epochs[kept]), list(masks[kept]), context)
    return study.measures(epochs, kept)


def _continuous(bench: Benchmark, study: _Study, bad: Missing, contestant: Contestant) -> Arrays:
    context = Context(study.recording.sensors, seed=bench.settings.seed)
    (signal,) = contestant.attempt([study.recording.signal], [bad], context)
    return study.measures(study.cut(signal), study.cut(bad).mean(axis=(1, 2)) <= _MOST_BAD)


def _report(bench: Benchmark, found: dict[tuple[str, str], list[Arrays]]) -> None:
    traces: dict[str, dict[str, tuple[np.ndarray, np.ndarray]]] = defaultdict(dict)
    for (condition, method), parts in found.items():
        add = partial(bench.add, "Evoked response", condition, method)
        usable = [part for part in parts if len(part["traces"]) > 1]
        amplitudes = [part["traces"][:, part["response"]].mean(axis=1) for part in usable]
        add("share of trials kept", _over([part["kept"] for part in parts], np.mean))
        if usable:
            add("amplitude", _over(amplitudes, np.mean))
            add("standard error", _over(amplitudes, lambda x: x.std(ddof=1) / len(x) ** 0.5))
            add("variability", _over([part["apart"] for part in usable], np.mean))
            alike = [part for part in usable if np.array_equal(part["times"], usable[0]["times"])]
            each = (
                alike[0]["traces"]
                if len(alike) == 1
                else np.array([p["traces"].mean(axis=0) for p in alike])
            )
            traces[condition][method] = usable[0]["times"], each
    bench.note(
        "The amplitude and its standard error are those of 250 to 450 ms, in units of global field "
        "power. Variability is the correlation distance between two trials' maps at 400 to 600 ms. "
        "Intervals resample the recordings, or the trials of a single one."
    )
    bench.figures["evoked responses"] = benchmark_figures.responses(traces)


def _over(by_recording: Sequence[np.ndarray], statistic: Callable[[np.ndarray], Any]) -> Estimate:
    if len(by_recording) == 1:
        return bootstrap(by_recording[0], statistic)
    return bootstrap([statistic(trials) for trials in by_recording])
