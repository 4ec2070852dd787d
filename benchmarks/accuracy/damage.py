"""Simulated damage. Each mask has the shape of the sample's signal, and is True where it hides."""

from collections.abc import Callable, Sequence

import numpy as np

from accuracy.datasets import Sample, standard_positions
from jaxfill.evaluation import pulse_tasks
from jaxfill.io.patterns import Pattern

Damage = Callable[[Sample, np.random.Generator], np.ndarray]


def channels(sample: Sample, rows: Sequence[int] | np.ndarray) -> np.ndarray:
    missing = np.zeros(sample.signal.shape, bool)
    missing[rows] = True
    return missing


def spans(
    sample: Sample, rng: np.random.Generator, share: float, shortest: float, longest: float
) -> np.ndarray:
    """(time,). Spans of these seconds, which do not overlap, until they make up the share."""
    length, sizes = sample.signal.shape[1], list[int]()
    while sum(sizes) < share * length:
        seconds = shortest * (longest / shortest) ** rng.random()
        sizes.append(max(round(seconds * sample.sfreq), 1))
    # Each span goes between two of the samples that stay, so that none touches another or an end.
    places = np.sort(rng.choice(np.arange(1, length - sum(sizes)), len(sizes), replace=False))
    kept = np.zeros(length - sum(sizes), bool)
    return np.insert(kept, np.repeat(places, rng.permutation(sizes)), True)


def squared_distances(sample: Sample) -> np.ndarray:
    positions = sample.positions
    if positions is None:
        known = standard_positions()
        positions = np.array([known[name] for name in sample.ch_names])
    return np.asarray(np.sum((positions[:, None] - positions) ** 2, axis=-1))


def nearest_quarter(sample: Sample, rng: np.random.Generator) -> np.ndarray:
    """The rows of the electrodes around a random one."""
    squares = squared_distances(sample)[rng.integers(len(sample.signal))]
    return np.argsort(squares, kind="stable")[: len(squares) // 4]


def dead(share: float, sample: Sample, rng: np.random.Generator) -> np.ndarray:
    count = len(sample.signal)
    return channels(sample, rng.choice(count, max(round(share * count), 1), replace=False))


def dead_region(sample: Sample, rng: np.random.Generator) -> np.ndarray:
    return channels(sample, nearest_quarter(sample, rng))


def scattered(sample: Sample, rng: np.random.Generator) -> np.ndarray:
    longest = min(3, sample.signal.shape[1] / sample.sfreq / 10)
    return np.array([spans(sample, rng, 0.15, 0.2, longest) for _ in sample.signal])


def neighbours(sample: Sample, rng: np.random.Generator) -> np.ndarray:
    """In the middle second of every three, another region is out."""
    missing = np.zeros(sample.signal.shape, bool)
    seconds = np.arange(sample.signal.shape[1]) // sample.sfreq
    for second in range(1, int(seconds[-1]), 3):
        missing[nearest_quarter(sample, rng)] |= seconds == second
    return missing


def blackouts(sample: Sample, rng: np.random.Generator) -> np.ndarray:
    return np.zeros(sample.signal.shape, bool) | spans(sample, rng, 0.05, 0.02, 0.2)


def drift(sample: Sample, rng: np.random.Generator) -> np.ndarray:
    """What a DC-coupled amplifier adds to each channel: an offset and a ramp. It is no mask."""
    count, length = sample.signal.shape
    starts = rng.normal(0, 500, count)
    return sample.signal.std() * np.linspace(starts, rng.normal(starts, 40), length, axis=1)


def heart_gaps(sample: Sample, rng: np.random.Generator) -> np.ndarray:
    return channels(sample, [0]) & spans(sample, rng, 0.15, 0.5, 4)


def wearable(patterns: Sequence[Pattern], sample: Sample, rng: np.random.Generator) -> np.ndarray:
    """A real wearable's gaps, of 5 to 60% of the time, on the first channel."""
    usable = [gaps for gaps, length in patterns if 0.05 <= np.diff(gaps).sum() / length <= 0.6]
    edges = usable[rng.integers(len(usable))].ravel() * sample.sfreq / pulse_tasks.SFREQ
    passed = np.searchsorted(edges, np.arange(sample.signal.shape[1]), side="right")
    return channels(sample, [0]) & (passed % 2 == 1)


def one_of(rows: range, sample: Sample, rng: np.random.Generator) -> np.ndarray:
    return channels(sample, [rng.choice(rows)])


def printout(sample: Sample, rng: np.random.Generator) -> np.ndarray:
    """Paper shows three leads in each quarter of the time, and lead II throughout."""
    shown = np.kron(np.eye(4), np.ones((3, sample.signal.shape[1] // 4))).astype(bool)
    return ~(shown | channels(sample, [sample.ch_names.index("II")]))


def packets(sample: Sample, rng: np.random.Generator) -> np.ndarray:
    count, length = sample.signal.shape
    return pulse_tasks.transient((1, length), 0.3, rng).repeat(count, axis=0)


def two_seconds(sample: Sample, rng: np.random.Generator) -> np.ndarray:
    """Of all channels, once."""
    share = 1 / sample.signal.shape[1]
    return np.zeros(sample.signal.shape, bool) | spans(sample, rng, share, 2, 2)
