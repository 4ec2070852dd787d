"""Deep Neural Imputation: hide electrodes on the last day, and correlate fill and truth."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxfill.core import labels
from jaxfill.evaluation import entries, neural, people, sources
from jaxfill.evaluation.batches import Batched
from jaxfill.evaluation.benchmark import Arrays, Benchmark, in_turn
from jaxfill.evaluation.contestants import Contestant, Context, Fill, built_in, spread_sample
from jaxfill.evaluation.intervals import bootstrap
from jaxfill.evaluation.people import Person
from jaxfill.io.buckets import Place
from jaxfill.methods.base import Evidence
from jaxfill.methods.gaussian import Gaussian
from jaxfill.models.network import Network
from jaxfill.models.opening import open_network
from jaxfill.models.wiring import batch_of
from jaxfill.numerics.signals import Signal
from jaxfill.report import benchmark_figures

SHARES, MASKS = (0.0, 0.1, 0.2, 0.5), 3
NEIGHBOURS = range(1, 8)
_UNTRAINED = (*neural.BASELINES, "spline", "regression", "gaussian")
_MOST_CODES = 60  # windows of each participant
_RECONSTRUCTION, _IMPUTATION = (
    "Reconstruction of visible electrodes",
    "Imputation of hidden electrodes",
)
_SPECTROGRAM, _SWEEP = "Spectrograms of hidden electrodes", "Number of neighbours"


def run(bench: Benchmark, methods: Sequence[str]) -> None:
    cohort = people.find(bench, around_events=False)
    strangers = _without_history(cohort.names, lambda name: cohort.open(name).known_to(contestants))
    more = () if bench.settings.quick else (*strangers, "cnnae_small", "m_cnnae_small")
    contestants: list[Contestant] = entries.enter(
        bench, methods or (*_UNTRAINED, *more), {**neural.BASELINES, **strangers}, cohort.prepare
    )
    sweep = [
        Contestant(f"{count} nearest", neural.nearest_neighbours(count)) for count in NEIGHBOURS
    ]
    bench.note(
        f"Data: {cohort.description}. Intervals resample the {len(cohort.names)} participants."
    )
    scores: dict[tuple[str, str, str], dict[str, float]] = defaultdict(dict)
    scatter: dict[str, list[np.ndarray]] = defaultdict(list)
    codes: dict[str, dict[str, np.ndarray]] = defaultdict(dict)
    for name in in_turn("Participants", cohort.names):
        person = cohort.open(name).known_to(contestants)
        for share in SHARES:
            condition = f"{share:.0%} missing"
            for each in (*contestants, *sweep):
                work = partial(_score, bench, person, share)
                if not (found := bench.by(each, (name, person.sensors.names, share), work, [name])):
                    continue
                hidden, spatial = found["hidden"], each in sweep
                parts = (
                    {_SWEEP: found["r"][hidden if share else ~hidden]}
                    if spatial
                    else {
                        _RECONSTRUCTION: found["r"][~hidden],
                        _IMPUTATION: found["r"][hidden],
                        _SPECTROGRAM: found["spectrogram"][hidden],
                    }
                )
                for table, values in parts.items():
                    if np.isfinite(values).any():
                        scores[table, condition, each.name][name] = float(np.nanmean(values))
                if share == SHARES[-1] and not spatial:
                    scatter[each.name].append(
                        np.c_[found["r"][hidden], found["spectrogram"][hidden]]
                    )
        for each in contestants:
            if each.export_of and len(code := _codes(each.export_of(name), person)):
                codes[each.name][name] = code
    _report(bench, scores, {name: np.concatenate(parts) for name, parts in scatter.items()})
    for name, by_person in codes.items():
        bench.figures[f"code of {name}"] = benchmark_figures.codes(name, by_person)


def _without_history(names: Sequence[str], opened: Callable[[str], Person]) -> dict[str, Fill]:
    """`gaussian` for somebody new: alone, and with the others' training data as its cohort."""
    fill = built_in("gaussian")

    @cache
    def described(name: str) -> Any:
        person = opened(name)
        excerpts = spread_sample(sources.stretches(person.training, person.sensors.sfreq))
        return Gaussian().describe(Gaussian().screen(Evidence(person.sensors, excerpts)))

    def with_cohort(signals: Sequence[Signal], context: Context) -> Sequence[Signal]:
        others = [described(name) for name in names if name != context.participant]
        return fill(signals, replace(context, history=(), cohort=[*filter(None, others)]))

    return {
        "gaussian_alone": lambda signals, context: fill(signals, replace(context, history=())),
        "gaussian_cohort": with_cohort,
    }


def _score(bench: Benchmark, person: Person, share: float, contestant: Contestant) -> Arrays:
    """By mask and electrode. One that is handed back as it was given has no score."""
    sensors = person.sensors
    truths, history = (
        sources.stretches(own, sensors.sfreq) for own in (person.test, person.training)
    )
    context = Context(sensors, history, person.name, bench.settings.seed, bare=True)
    truth, found = neural.windows(truths), defaultdict(list)
    for draw in range(MASKS if share and not bench.settings.quick else 1):
        hidden = neural.draw_hidden(len(sensors.names), share, bench.rng(person.name, share, draw))
        estimate = neural.windows(
            contestant.attempt(truths, [hidden[:, None]] * len(truths), context)
        )
        copied = np.all((estimate == truth) | np.isnan(truth), axis=(0, 2)) & ~hidden
        found["hidden"].append(hidden)
        found["r"].append(np.where(copied, np.nan, neural.correlations(estimate, truth)))
        found["spectrogram"].append(np.full(len(hidden), np.nan))
        if hidden.any():
            found["spectrogram"][-1][hidden] = neural.spectrogram_correlations(
                estimate[:, hidden], truth[:, hidden]
            )
    return found


def _codes(folder: Place, person: Person) -> Float[np.ndarray, "window code"]:
    """Each test window's mean code, in a model that several participants share."""
    network, weights = open_network(folder)
    layout = network.layout
    # A user's own model need have no code.
    if (
        not isinstance(network, Network)
        or network.traits.serves != "each"
        or person.name not in layout.names
    ):
        return np.zeros((0, 0))
    index = layout.names.index(person.name)
    who, given = layout.participants[index], neural.windows([w.signal for w in person.test])
    given = given[:: -(-len(given) // _MOST_CODES)]
    slots = [labels.find_one(name, list(who.ch_names)) for name in person.sensors.names]
    signal = np.full((len(given), max(layout.counts), given.shape[2]), np.nan)
    signal[:, slots] = given / np.array(who.scales)[slots, None]
    encode = Batched(lambda own, batch: {"code": network.bind(own)(batch).code}, weights)
    return np.asarray(encode(batch_of(signal, index))["code"].mean(axis=1))


def _report(
    bench: Benchmark,
    scores: dict[tuple[str, str, str], dict[str, float]],
    scatter: dict[str, np.ndarray],
) -> None:
    for table in (_IMPUTATION, _RECONSTRUCTION, _SPECTROGRAM, _SWEEP):
        for (own, condition, method), by_person in scores.items():
            if own == table:
                bench.add(
                    table, condition, method, "correlation", bootstrap(list(by_person.values()))
                )
    condition = f"{SHARES[-1]:.0%} missing"
    for method in scatter:
        for name, value in scores[_IMPUTATION, condition, method].items():
            bench.add(
                f"Imputation by participant, {condition}",
                name,
                method,
                "correlation",
                bootstrap([value]),
            )
    bench.note(
        "A method that hands visible electrodes back unchanged has no reconstruction. The sweep "
        "scores reconstruction at 0%, and imputation otherwise."
    )
    bench.figures["spectrogram against time series"] = benchmark_figures.scatter(
        scatter, f"time series correlation, {condition}", "spectrogram correlation"
    )
