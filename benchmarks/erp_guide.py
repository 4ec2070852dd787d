"""Usage: python benchmarks/erp_guide.py DATA

Prints the tables of `docs/erp.md`. DATA holds `eeglab/` and `eegmmidb/`. The damage is simulated:
in half of the trials, a channel and its three nearest neighbours are out for the whole trial, or
every channel is out for 250 ms.
"""

import sys
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import mne
import numpy as np
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import StratifiedKFold, cross_val_score

import jaxfill

DRAWS = 8
PATCH, BLACKOUT = "Four channels out", "All out for 250 ms"
PEAK = (0.3, 0.55)  # seconds after the stimulus
BANDS = {"alpha": (8, 13), "beta": (13, 30)}
MOTION_VOLTS = 500e-6

Figures = dict[tuple[str, str], list[list[float]]]


def lost(raw: Any, starts: np.ndarray, seconds: float, around: str | None) -> np.ndarray:
    """From each start: the four channels around this one, or all."""
    places = np.array([channel["loc"][:3] for channel in raw.info["chs"]])
    rows = np.arange(len(places))
    if around:
        rows = np.linalg.norm(places - places[raw.ch_names.index(around)], axis=1).argsort()[:4]
    mask = np.zeros((len(places), raw.n_times), bool)
    for start in starts:
        mask[rows, start : start + round(seconds * raw.info["sfreq"])] = True
    return mask


def with_data(raw: Any, data: np.ndarray) -> Any:
    return raw.copy().apply_function(lambda _: data, channel_wise=False)


def treatments(raw: Any, mask: np.ndarray) -> Iterator[tuple[str, Any]]:
    damaged = with_data(raw, np.where(mask, np.nan, raw.get_data()))
    for name, estimate in (("jaxfill", None), ("jaxfill, the mean", "mean")):
        yield name, jaxfill.repair(damaged, estimate=estimate, max_gap=np.inf).to_mne()
    if not mask.any(axis=1).all():
        spline = raw.copy()
        spline.info["bads"] = [raw.ch_names[row] for row in np.flatnonzero(mask.any(axis=1))]
        filled = spline.interpolate_bads().get_data()
        yield "The spline", with_data(raw, np.where(mask, filled, raw.get_data()))


def opened(path: Path) -> Any:
    """The scalp channels, with standard positions where the file has none."""
    raw = mne.io.read_raw(path, preload=True)
    raw.drop_channels([name for name in raw.ch_names if "EOG" in name])
    if raw.get_montage() is None:
        mne.datasets.eegbci.standardize(raw)
        known = mne.channels.get_builtin_montages()
        raw.set_montage("colin27_1005" if "colin27_1005" in known else "standard_1005")
    return raw


def evoked_responses(folder: Path) -> tuple[Figures, Figures]:
    """The peak at Pz and the error of the whole wave there, by treatment and by order of steps."""
    raw = opened(next(folder.glob("*.set")))
    events, sfreq = mne.events_from_annotations(raw, {"square": 1})[0], raw.info["sfreq"]

    def prepared(some: Any) -> Any:
        return some.copy().filter(0.1, 30).set_eeg_reference()

    def wave(some: Any, trials: np.ndarray = events) -> np.ndarray:
        return np.asarray(1e6 * mne.Epochs(some, trials, tmin=-0.2, tmax=0.8).average("Pz").data[0])

    truth = wave(prepared(raw))
    peak = slice(*(round((0.2 + time) * sfreq) for time in PEAK))

    def scored(found: np.ndarray) -> list[float]:
        return [found[peak].mean(), np.sqrt(np.mean((found - truth) ** 2))]

    figures: Figures = defaultdict(list, {("None", "Intact"): [scored(truth)]})
    orders: Figures = defaultdict(list)
    for seed in range(DRAWS):
        rng = np.random.default_rng(seed)
        is_hit = rng.permutation(len(events)) < len(events) // 2
        hit = events[is_hit, 0]
        masks = {
            PATCH: lost(raw, hit - round(0.2 * sfreq), 1.0, "Pz"),
            BLACKOUT: lost(raw, hit + round(PEAK[0] * sfreq), 0.25, None),
        }
        for damage, mask in masks.items():
            for name, repaired in treatments(raw, mask):
                figures[damage, name].append(scored(wave(prepared(repaired))))
            figures[damage, "Trials dropped"].append(scored(wave(prepared(raw), events[~is_hit])))
        swings = np.cumsum(rng.normal(size=raw.n_times))
        swings = mne.filter.filter_data(swings, sfreq, 0.5, None)
        moved = with_data(raw, raw.get_data() + masks[PATCH] * MOTION_VOLTS * swings / swings.std())
        before = jaxfill.repair(moved, mask=masks[PATCH], max_gap=np.inf).to_mne()
        after = jaxfill.repair(prepared(moved), mask=masks[PATCH], max_gap=np.inf).to_mne()
        orders[PATCH, "Repair, filter, reference"].append(scored(wave(prepared(before))))
        orders[PATCH, "Filter, reference, repair"].append(scored(wave(after)))
    return figures, orders


def rhythms(folder: Path) -> Figures:
    """Band power at C3 in the damaged trials, and how well movement is told from rest."""
    figures: Figures = defaultdict(list)
    for seed, person in enumerate(sorted(folder.glob("S*"))):
        runs = [opened(person / f"{person.name}R{run:02}.edf") for run in (3, 7, 11)]
        raw = mne.concatenate_raws(runs)
        events = mne.events_from_annotations(raw, {"T0": 0, "T1": 1, "T2": 1})[0]
        is_hit = np.random.default_rng(seed).permutation(len(events)) < len(events) // 2
        hit, sfreq = events[is_hit, 0], raw.info["sfreq"]
        truth, row = powers(raw, events), raw.ch_names.index("C3")

        def scored(found: np.ndarray, at: Any = np.s_[is_hit, row]) -> list[float]:
            return list(100 * np.exp(np.log(found[at] / truth[at]).mean(axis=0)))  # noqa: B023

        figures["None", "Intact"].append([100, 100, accuracy(truth, events[:, 2])])
        masks = {
            PATCH: lost(raw, hit + round(0.5 * sfreq), 2.0, "C3"),
            BLACKOUT: lost(raw, hit + round(1.4 * sfreq), 0.25, None),
        }
        for damage, mask in masks.items():
            for name, repaired in treatments(raw, mask):
                found = powers(repaired, events)
                figures[damage, name].append([*scored(found), accuracy(found, events[:, 2])])
            rest = accuracy(truth[~is_hit], events[~is_hit, 2])
            figures[damage, "Trials dropped"].append([np.nan, np.nan, rest])
    return figures


def powers(raw: Any, events: np.ndarray) -> np.ndarray:
    """(trial, channel, band), from 0.5 to 2.5 s after the cue."""
    options = {"tmin": 0.5, "tmax": 2.5, "baseline": None, "reject_by_annotation": False}
    spectrum = mne.Epochs(raw, events, **options, preload=True).compute_psd(fmax=40)
    bands = [spectrum.get_data(fmin=low, fmax=high).mean(axis=2) for low, high in BANDS.values()]
    return np.stack(bands, axis=2)


def accuracy(found: np.ndarray, classes: np.ndarray) -> float:
    model = LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto")
    folds = StratifiedKFold(5, shuffle=True, random_state=0)
    features = np.log(found).reshape(len(found), -1)
    return float(100 * cross_val_score(model, features, classes, cv=folds).mean())


def table(titles: list[str], figures: Figures) -> str:
    """The mean, and its standard error over the draws or the people."""
    lines = ["| " + " | ".join(titles) + " |", "|---" * len(titles) + "|"]
    for names, rows in figures.items():
        cells = [
            "" if np.isnan(x).all() else f"{x.mean():.1f}" + f" ± {error:.1f}" * bool(error)
            for x in np.array(rows, float).T
            for error in [x.std(ddof=1) / np.sqrt(len(x)) if len(x) > 1 else 0]
        ]
        lines.append("| " + " | ".join([*names, *cells]) + " |")
    return "\n".join(lines) + "\n"


def main(data: Path) -> None:
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    figures, orders = evoked_responses(data / "eeglab")
    wave = ["Peak, µV", "Error of the wave, µV"]
    print(table(["Damage", "Treatment", *wave], figures))
    print(table(["Damage", "Order", *wave], orders), flush=True)
    titles = ["Damage", "Treatment", "Alpha, %", "Beta, %", "Decoding, %"]
    print(table(titles, rhythms(data / "eegmmidb")))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
