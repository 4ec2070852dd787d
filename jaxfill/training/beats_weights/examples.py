"""Training examples: damaged signals, the candidate fills that `beats` makes, and the truth.

An example has a row for each step. Its columns are the corrector's features, the candidates, the
truth, the correction's taper, the std, the mask and the loss's weight. The candidates and the truth
are relative to the first candidate.
"""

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

# The mix of cases, chosen by judgement. A name that starts with P is a probability.
_P_RESTING = 0.93  # for an ECG to be from PTB-XL and not from BIDMC
_P_THREE_LEADS = 0.15
_P_HIGH_PASS = 0.3
_P_HALF_RATE = 0.05
_P_PACKETS = 0.55
_P_SHORT_GAPS = {"ecg": 0.25, "ppg": 0.75}
_P_COMPANION = {"ecg": 0.4, "ppg": 0.08}
_P_IRREGULAR_PULSE = 0.5
_P_ARTIFACTS = 0.3
_SHORT_GAP_SECONDS = {"ecg": (0.1, 1.0), "ppg": (0.3, 2.5)}
_LONG_GAP_SECONDS = {"ecg": (1.0, 5.0), "ppg": (0.1, 10.0)}
_BEDSIDE_ECG_GAP_SECONDS = (1.0, 20.0)
_BEDSIDE_SECONDS = (50, 110)
_SPEEDS = (0.75, 1.35)  # a false sampling rate makes the heart faster or slower
_ERROR_FLOOR = 0.02  # of the signal's variance; it bounds an example's weight


class _Case(NamedTuple):
    signal: Signal  # the first channel is the one to learn from
    missing: damage.Mask
    sfreq: float
    companions: Sequence[Companion] = ()


def example(
    kind: str, ptbxl: Sequence[Signal], bidmc: Sequence[Signal], rng: np.random.Generator
) -> Float[np.ndarray, "step column"] | None:
    """None if no beats were found."""
    is_resting = kind == "ecg" and rng.random() < _P_RESTING
    case = _resting_ecg(ptbxl, rng) if is_resting else _bedside(kind, bidmc, rng)
    seen = case.signal[:, ~case.missing]
    if not np.isfinite(case.signal).all() or not seen.std(axis=1).all():
        return None
    truth = (case.signal - seen.mean(axis=1, keepdims=True)) / seen.std(axis=1, keepdims=True)
    signal = np.where(case.missing, np.nan, truth)
    beats = find_beats(signal, case.sfreq, kind, case.companions)
    if beats is None:
        return None
    sensors = Sensors(kind, case.sfreq, (), np.zeros((0, 3)))
    candidates = channel.candidates(signal[0], beats.smooth, sensors)[0]
    sign, first = candidates.polarity(kind), candidates.means[0]
    # The weight lies between an absolute and a relative error, so that neither the hardest signals
    # nor the easiest dominate the loss.
    error = np.mean((candidates.means[:2].mean(axis=0) - truth[0])[case.missing] ** 2)
    weight = (_ERROR_FLOOR + error) ** -0.5
    columns = [
        *(sign * (candidates.means - first)),
        sign * (truth[0] - first),
        corrector.taper(candidates.depth),
        candidates.std(),
        1.0 * case.missing,
        weight * case.missing,
    ]
    return np.c_[corrector.features(candidates, sign), candidates.on_grid(columns)]


def _resting_ecg(records: Sequence[Signal], rng: np.random.Generator) -> _Case:
    signal, sfreq = records[int(rng.integers(len(records)))], PTBXL_SFREQ
    signal = signal[rng.permutation(len(signal))[: 3 if rng.random() < _P_THREE_LEADS else 1]]
    if rng.random() < _P_HIGH_PASS:
        signal = damage.high_passed(signal, sfreq)
    if rng.random() < _P_HALF_RATE:
        signal, sfreq = resample(signal, Fraction(1, 2)), sfreq / 2
    if rng.random() < _P_PACKETS:
        return _Case(signal, damage.packets(signal.shape[1], sfreq, rng), sfreq)
    seconds = _gap_seconds("ecg", rng)
    return _Case(signal, damage.dropouts(signal.shape[1], sfreq, seconds, rng), sfreq)


def _bedside(kind: str, records: Sequence[Signal], rng: np.random.Generator) -> _Case:
    both = records[int(rng.integers(len(records)))]
    length = round(rng.uniform(*_BEDSIDE_SECONDS) * BIDMC_SFREQ)
    both = both[:, rng.integers(both.shape[1] - length) :][:, :length]
    if rng.random() < _P_HIGH_PASS:
        both = damage.high_passed(both, BIDMC_SFREQ)
    sfreq, companions = BIDMC_SFREQ * damage.log_uniform(*_SPEEDS, rng), []
    signal, other = both if kind == "ecg" else both[::-1]
    if rng.random() < _P_COMPANION[kind]:
        companions = [Companion("ppg" if kind == "ecg" else "ecg", sfreq, other[None])]
    elif kind == "ppg" and rng.random() < _P_IRREGULAR_PULSE:
        signal = damage.irregular_pulse(signal, BIDMC_SFREQ, rng)
    if kind == "ppg" and rng.random() < _P_ARTIFACTS:
        signal = damage.with_artifacts(signal, sfreq, rng)
    # This is drawn for an ECG too, to keep the random stream that made the shipped weights.
    seconds = _gap_seconds("ppg", rng)
    if kind == "ecg":
        seconds = _BEDSIDE_ECG_GAP_SECONDS
    return _Case(signal[None], damage.dropouts(len(signal), sfreq, seconds, rng), sfreq, companions)


def _gap_seconds(kind: str, rng: np.random.Generator) -> tuple[float, float]:
    return (_SHORT_GAP_SECONDS if rng.random() < _P_SHORT_GAPS[kind] else _LONG_GAP_SECONDS)[kind]
