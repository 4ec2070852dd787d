"""Deep Neural Imputation: does a forest tell movement from rest once electrodes are filled?"""

import functools
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from sklearn.ensemble import RandomForestClassifier

from jaxfill.core.corpus import Window
from jaxfill.core.errors import InputError
from jaxfill.evaluation import entries, neural, people
from jaxfill.evaluation.benchmark import Arrays, Benchmark, in_turn
from jaxfill.evaluation.contestants import Contestant, Context
from jaxfill.evaluation.intervals import bootstrap
from jaxfill.evaluation.people import Person
from jaxfill.numerics.signals import Signal

SHARES, MASKS, FOLDS = (0.5, 0.7, 0.9), 5, 3
_UNTRAINED = ("zero", "three_neighbours", "spline", "gaussian")
_TABLE = "Move against rest"

Accuracy = Callable[[Sequence[Signal]], float]


def run(bench: Benchmark, methods: Sequence[str]) -> None:
    cohort = people.find(bench, around_events=True)
    trained = () if bench.settings.quick else ("m_cnnae_small",)
    contestants = entries.enter(
        bench, methods or (*_UNTRAINED, *trained), neural.BASELINES, cohort.prepare
    )
    bench.note(
        f"Data: {cohort.description}. The forests learn from intact data, and only the test loses "
        f"electrodes. Intervals resample the {len(cohort.names)} participants."
    )
    scores: dict[tuple[str, str], dict[str, float]] = defaultdict(dict)
    for name in in_turn("Participants", cohort.names):
        person = _labelled(cohort.open(name)).known_to(contestants)
        accuracy, unit = _decoder(bench, person), (name, person.sensors.names)
        intact = bench.once(unit, functools.partial(_intact, person, accuracy))
        for share in SHARES:
            condition = f"{share:.0%} missing"
            scores[condition, "intact"][name] = float(intact["accuracy"])
            for each in contestants:
                work = functools.partial(_score, bench, person, accuracy, share)
                if found := bench.by(each, (*unit, share), work, [name]):
                    scores[condition, each.name][name] = float(found["accuracy"].mean())
    for (condition, method), own in scores.items():
        bench.add(_TABLE, condition, method, "accuracy", bootstrap(list(own.values())))
    for (condition, method), own in scores.items():
        if (zeroed := scores.get((condition, "zero"))) and method != "zero":
            gains = [round(own[name] - zeroed[name], 9) for name in own]
            bench.add("Gain over zero filling", condition, method, "accuracy", bootstrap(gains))


def _labelled(person: Person) -> Person:
    training, test = (
        [window for window in own if ("move" in window.labels) != ("rest" in window.labels)]
        for own in (person.training, person.test)
    )
    if any(len(set(_moves(own))) < 2 for own in (training, test)):
        raise InputError(
            f"{person.name} lacks windows labelled move or rest. Use eegmmidb, or ajile12 prepared "
            "with --config b."
        )
    return replace(person, training=training, test=test)


def _decoder(bench: Benchmark, person: Person) -> Accuracy:
    """The mean accuracy on the test windows of three forests, each without a fold of the others."""

    @functools.cache
    def forests() -> list[Any]:
        features, moves = _features([w.signal for w in person.training]), _moves(person.training)
        folds = bench.rng(person.name).permutation(len(moves)) % FOLDS
        settings = {"max_depth": 9, "class_weight": "balanced", "random_state": 1337}
        return [
            RandomForestClassifier(240, **settings).fit(
                features[folds != fold], moves[folds != fold]
            )
            for fold in range(FOLDS)
        ]

    def accuracy(signals: Sequence[Signal]) -> float:
        features = _features(signals)
        return float(np.mean([forest.score(features, _moves(person.test)) for forest in forests()]))

    return accuracy


def _intact(person: Person, accuracy: Accuracy) -> Arrays:
    return {"accuracy": accuracy([window.signal for window in person.test])}


def _score(
    bench: Benchmark, person: Person, accuracy: Accuracy, share: float, contestant: Contestant
) -> Arrays:
    truths, history = ([w.signal for w in own] for own in (person.test, person.training))
    context, found = Context(person.sensors, history, person.name, bench.settings.seed), []
    for draw in range(1 if bench.settings.quick else MASKS):
        hidden = neural.draw_hidden(len(truths[0]), share, bench.rng(person.name, share, draw))[
            :, None
        ]
        fills = contestant.attempt(truths, [hidden] * len(truths), context)
        found.append(
            accuracy([np.where(hidden, *pair) for pair in zip(fills, truths, strict=True)])
        )
    return {"accuracy": found}


def _features(signals: Sequence[Signal]) -> Float[np.ndarray, "window feature"]:
    """The middle half of each window, in millionths: a tree takes values 1e-7 apart for equal."""
    quarter = signals[0].shape[1] // 4
    return np.array(
        [1e6 * np.nan_to_num(x[:, quarter:-quarter]).ravel() for x in signals], np.float32
    )


def _moves(windows: Sequence[Window]) -> Bool[np.ndarray, " window"]:
    return np.array(["move" in window.labels for window in windows])
