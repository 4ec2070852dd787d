"""Damaged signals, with the drafts that `beats` makes of them and the truth."""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfill.methods.base import Companion, Sensors
from jaxfill.methods.beats import channel, corrector
from jaxfill.methods.beats.finding import find_beats
from jaxfill.numerics.resampling import resample
from jaxfill.numerics.signals import Signal
from jaxfill.training.beats_weights import damage
from jaxfill.training.beats_weights.sources import BIDMC_SFREQ, PTBXL_SFREQ

# After the features, each step has these. The signed ones are relative to the first draft.
COLUMNS = ("truth", "room", "std", "hidden", "weight")


class _Case(NamedTuple):
    signal: Signal  # the first channel is the one to learn from
    missing: damage.Mask
    sfreq: float
    helpers: Sequence[Companion] = ()


def example(
    kind: str, ptbxl: Sequence[Signal], bidmc: Sequence[Signal], rng: np.random.Generator
) -> Float[np.ndarray, "step column"] | None:
    """None if no beats were found."""
    short = kind == "ecg" and rng.random() < 0.93
    case = _resting_ecg(ptbxl, rng) if short else _bedside(kind, bidmc, rng)
    seen = case.signal[:, ~case.missing]
    if not np.isfinite(case.signal).all() or not seen.std(axis=1).all():
        return None
    truth = (case.signal - seen.mean(axis=1, keepdims=True)) / seen.std(axis=1, keepdims=True)
    signal = np.where(case.missing, np.nan, truth)
    train = find_beats(signal, case.sfreq, kind, case.helpers)
    if train is None:
        return None
    drafts, _ = channel.drafts(signal[0], train, Sensors(kind, case.sfreq, (), np.zeros((0, 3))))
    sign, first = drafts.polarity(kind), drafts.means[0]
    # Neither the hopeless signals nor the easy ones should have all the say.
    weight = (0.02 + np.mean((drafts.means[:2].mean(axis=0) - truth[0])[case.missing] ** 2)) ** -0.5
    columns = [
        *(sign * (drafts.means - first)),
        sign * (truth[0] - first),
        corrector.correction_room(drafts.depth),
        drafts.std,
        1.0 * case.missing,
        weight * case.missing,
    ]
    targets = np.array([drafts.on_grid(column) for column in columns]).T
    return np.c_[corrector.features(drafts, sign), targets].astype(np.float32)


def _resting_ecg(records: Sequence[Signal], rng: np.random.Generator) -> _Case:
    signal, sfreq = records[int(rng.integers(len(records)))], PTBXL_SFREQ
    signal = signal[rng.permutation(len(signal))[: 3 if rng.random() < 0.15 else 1]]
    if rng.random() < 0.3:
        signal = damage.high_passed(signal, sfreq)
    if rng.random() < 0.05:
        signal, sfreq = resample(signal, Fraction(1, 2)), sfreq / 2
    if rng.random() < 0.55:
        return _Case(signal, damage.packets(signal.shape[1], sfreq, rng), sfreq)
    seconds = (0.1, 1.0) if rng.random() < 0.25 else (1.0, 5.0)
    return _Case(signal, damage.dropouts(signal.shape[1], sfreq, seconds, rng), sfreq)


def _bedside(kind: str, records: Sequence[Signal], rng: np.random.Generator) -> _Case:
    both, length = (
        records[int(rng.integers(len(records)))],
        round(rng.uniform(50, 110) * BIDMC_SFREQ),
    )
    both = both[:, rng.integers(both.shape[1] - length) :][:, :length]
    if rng.random() < 0.3:
        both = damage.high_passed(both, BIDMC_SFREQ)
    # Told another rate, the heart is faster or slower.
    sfreq, helpers = BIDMC_SFREQ * damage.log_uniform(0.75, 1.35, rng), []
    signal, other = both if kind == "ecg" else both[::-1]
    if rng.random() < (0.4 if kind == "ecg" else 0.08):
        helpers = [Companion("ppg" if kind == "ecg" else "ecg", sfreq, other[None])]
    elif kind == "ppg" and rng.random() < 0.4:
        signal = damage.irregular_pulse(signal, BIDMC_SFREQ, rng)
    if kind == "ppg" and rng.random() < 0.3:
        signal = damage.with_artifacts(signal, sfreq, rng)
    seconds = {"ecg": (1.0, 20.0), "ppg": (0.3, 2.5) if rng.random() < 0.75 else (0.1, 10.0)}[kind]
    return _Case(signal[None], damage.dropouts(len(signal), sfreq, seconds, rng), sfreq, helpers)
