"""What a fill does to band power, coherence and asymmetry: the tables of `docs/resting.md`."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from scipy import signal

from accuracy import damage, datasets, eeg_tables, figures, trials
from accuracy.bench import Bench, Scores, rng_for
from accuracy.datasets import Sample
from jaxfill.evaluation import metrics

BANDS = ((1, 4), (4, 8), (8, 13), (13, 30))  # Hz
ALPHA, BETA = 2, 3
FILLS: dict[str, dict[str, Any]] = {
    "The draw": {"estimate": "sample"},
    "The mean": {"estimate": "mean"},
    "The spline": {"method": "spline"},
}


def spectra(data: np.ndarray, sfreq: float) -> tuple[np.ndarray, np.ndarray]:
    """The power in dB as (band, channel), and the coherence as (band, channel, channel)."""
    hertz, _, frames = signal.stft(data, sfreq, nperseg=round(2 * sfreq), boundary=None)
    parts = [frames[:, (hertz >= low) & (hertz < high)] for low, high in BANDS]
    cross = np.array([np.tensordot(x, x.conj(), ((1, 2), (1, 2))) / x[0].size for x in parts])
    power = cross.diagonal(axis1=1, axis2=2).real
    return 10 * np.log10(power), np.abs(cross) ** 2 / power[:, None] / power[..., None]


def changes(sample: Sample, missing: np.ndarray, **options: Any) -> Scores:
    """In each band of the dead channels. Coherence is with the three nearest that work."""
    fill, dead = trials.repaired(sample, missing, **options).data, missing.all(axis=1)
    (true_power, true), (power, seen) = (spectra(x, sample.sfreq) for x in (sample.signal, fill))
    closest = np.argsort(np.where(dead, np.inf, damage.squared_distances(sample)[dead]))[
        None, :, :3
    ]
    return {
        "error": metrics.nmse(fill, sample.signal, missing),
        "power": (power - true_power)[:, dead].ravel().tolist(),
        "coherence": np.take_along_axis((seen - true)[:, dead], closest, 2).ravel().tolist(),
    }


def outcomes(sample: Sample, missing: np.ndarray, **options: Any) -> Scores:
    data = trials.repaired(sample, missing, **options).data if missing.any() else sample.signal
    power, coherence = spectra(data, sample.sfreq)
    t7, c3, f3, f4 = map(sample.ch_names.index, ("T7", "C3", "F3", "F4"))
    return {
        "beta": power[BETA, t7],
        "coherence": coherence[BETA, t7, c3],
        "asymmetry": power[ALPHA, f4] - power[ALPHA, f3],
    }


def resting(bench: Bench) -> Iterator[list[str]]:
    caps = [
        one.highpassed() for people in datasets.caps(bench.data).values() for one in people[::2]
    ]
    sets = {"Research": [sample for sample, _ in datasets.scalp(bench.data)], "Raw caps": caps}
    yield [
        *("Recordings", "Fill", "Error of samples"),
        *("Error of power, dB", "Its bias", "Error of coherence", "Its bias"),
    ]
    for (title, samples), (name, options) in product(sets.items(), FILLS.items()):
        found = [
            bench.run(changes, one, damage.dead(1 / 6, one, rng_for(one.name, draw)), **options)
            for one, draw in product(samples, range(eeg_tables.DRAWS))
        ]
        power, coherence = (figures.column(found, key) for key in ("power", "coherence"))
        yield [
            *(
                title,
                name,
                figures.error(found),
                f"{abs(power).mean():.2f}",
                f"{power.mean():+.2f}",
            ),
            *(f"{abs(coherence).mean():.3f}", f"{coherence.mean():+.3f}"),
        ]


def electrodes(bench: Bench) -> Iterator[list[str]]:
    """Everybody loses the same electrode. Each cell is the change, and its standard error."""
    people = [one.highpassed() for one in datasets.caps(bench.data)["Clinic"]]
    measures = {"beta": "T7", "coherence": "T7", "asymmetry": "F3"}

    def measured(key: str, lost: list[str], **options: Any) -> np.ndarray:
        run = partial(bench.run, outcomes, **options)
        found = [run(p, damage.channels(p, list(map(p.ch_names.index, lost)))) for p in people]
        return figures.column(found, key)

    yield ["Fill", "Beta at T7, dB", "Its coherence with C3", "Alpha at F4 less F3, dB"]
    for name, options in FILLS.items():
        shifts = [measured(k, [lost], **options) - measured(k, []) for k, lost in measures.items()]
        yield [name, *(f"{x.mean():+.2f} ± {x.std(ddof=1) / len(x) ** 0.5:.2f}" for x in shifts)]
