"""What a repair does for heart rate and its variability: the tables of `docs/heart.md`.

python benchmarks/heart_mitdb.py MITDB_FOLDER [DRAWS]
"""

import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
import wfdb
from scipy import interpolate, signal, stats
from wfdb import processing

import jaxfill

GROUPS = {"Sinus": ("100", "103", "105", "212"), "Arrhythmic": ("106", "119", "201", "209", "222")}
MEASURES = ("Heart rate, bpm", "RMSSD, ms", "SDNN, ms", "LF/HF, log", "Normal RMSSD", "Normal SDNN")
RESOLUTIONS = (
    0.02,
    0.1,
    0.1,
    0.01,
    0.1,
    0.1,
)  # Draws may agree more closely than beats can be timed.
SFREQ, WINDOW_SECONDS, DRAWS, LEVEL = 360, 150, 20, 0.9
LEAST_INTERVALS = 20
BANDS = ((0.04, 0.15), (0.15, 0.4))
CLASSES = {"Ventricular": "V", "Supraventricular and early": "AaSJ", "Normal": "NLR"}
BEAT_SYMBOLS = list("NLRBAaJSVrFejnE/fQ")


def gaps(length: int, rng: np.random.Generator) -> np.ndarray:
    """One of 1 to 5 s in every 15 s."""
    missing = np.zeros(length, bool)
    for slot in range(0, length - 15 * SFREQ, 15 * SFREQ):
        start = slot + round(rng.uniform(2, 8) * SFREQ)
        missing[start : start + round(rng.uniform(1, 5) * SFREQ)] = True
    return missing


def measures(ends: np.ndarray, intervals: np.ndarray) -> list[float]:
    """Of intervals that end at these times. One that is NaN is skipped."""
    known = np.isfinite(intervals)
    if known.sum() < LEAST_INTERVALS:
        return [np.nan] * 4
    grid = np.arange(ends[known][0], ends[known][-1], 0.25)
    even = interpolate.PchipInterpolator(ends[known], intervals[known])(grid)
    hertz, power = signal.welch(even, 4, nperseg=256)
    low, high = (power[(a <= hertz) & (hertz < b)].sum() for a, b in BANDS)
    rmssd = np.nanmean(np.diff(intervals) ** 2) ** 0.5
    return [60 / np.nanmean(intervals), 1e3 * rmssd, 1e3 * np.nanstd(intervals), np.log(low / high)]


def by_window(result: jaxfill.Result, with_restored: bool = True) -> np.ndarray:
    """(window, measure). No interval counts that spans a gap that was left."""
    times, table = result.beats.time.to_numpy(), result.intervals
    lost = np.cumsum(np.isnan(result.data))
    crosses = np.diff(lost[np.round(times * SFREQ).astype(int).clip(max=len(lost) - 1)]) > 0
    every = np.where(crosses | (table.restored & (not with_restored)), np.nan, table.seconds)
    normal, ends = np.where(table.normal, every, np.nan), times[1:]
    windows = (ends // WINDOW_SECONDS == i for i in range(len(lost) // (WINDOW_SECONDS * SFREQ)))
    return np.array(
        [[*measures(ends[w], every[w]), *measures(ends[w], normal[w])[1:3]] for w in windows]
    )


def covered(draws: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The true value is one more draw, so its interval is that of a prediction."""
    count = len(draws)
    reach = (
        stats.t.ppf((1 + LEVEL) / 2, count - 1) * draws.std(axis=0, ddof=1) * (1 + 1 / count) ** 0.5
    )
    errors = np.abs(draws.mean(axis=0) - truth)
    return np.where(np.isnan(errors), np.nan, errors <= np.maximum(reach, RESOLUTIONS))


def of_record(path: Path, count: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The errors of each way and whether the draws' interval held, and counts of beats."""
    samples = wfdb.rdrecord(str(path)).p_signal[:, 0]
    length, marks = len(samples), wfdb.rdann(str(path), "atr")
    annotated = marks.sample[np.isin(marks.symbol, BEAT_SYMBOLS)]
    missing = gaps(length, np.random.default_rng(int(path.name)))
    intact, result = (
        jaxfill.repair(samples, SFREQ, kind="ecg", detect="marked", mask=mask)
        for mask in (None, missing)
    )
    times, beats = intact.beats.time.to_numpy(), result.beats
    truth, draws = by_window(intact), result.draws(count)
    drawn = np.array([by_window(each) for each in draws])
    ways = {
        "Observed intervals": by_window(result, with_restored=False),
        "The default repair": by_window(result),
        "One draw": drawn[0],
        f"The mean of {count} draws": drawn.mean(axis=0),
    }
    scores = {name: np.abs(values - truth) for name, values in ways.items()}
    scores[f"Share within the draws' {LEVEL:.0%} interval"] = covered(drawn, truth)

    restored = beats[beats.restored]
    at = np.round(restored.time.to_numpy() * SFREQ).astype(int)
    hits = processing.compare_annotations(annotated, at, round(0.05 * SFREQ) + 1).tp
    in_a_draw = np.mean([each.beats.restored.sum() for each in draws])
    counts = [missing[annotated].sum(), len(restored), in_a_draw, restored.confidence.sum(), hits]
    # How the intact record's beats are classed, by the mark nearest to each.
    nearest = np.abs(annotated[:, None] / SFREQ - times).argmin(axis=0)
    symbols = np.array(marks.symbol)[np.isin(marks.symbol, BEAT_SYMBOLS)][nearest]
    for own in (np.isin(symbols, list(each)) for each in CLASSES.values()):
        counts += [own.sum(), intact.beats.ectopic[own].sum()]
    return scores, np.array(counts, float)


def main(folder: Path, count: int) -> None:
    lines, totals = [f"| Rhythm | Way | {' | '.join(MEASURES)} |", "|---" * 8 + "|"], {}
    for group, names in GROUPS.items():
        scores, totals[group] = defaultdict(list), np.zeros(11)
        for name in names:
            own, counts = of_record(folder / name, count)
            totals[group] += counts
            for way, values in own.items():
                scores[way].append(values)
        for place, (way, parts) in enumerate(scores.items()):
            cells = " | ".join(f"{mean:.2f}" for mean in np.nanmean(np.concatenate(parts), 0))
            lines.append(f"| {'' if place else group} | {way} | {cells} |")
    lines += ["", "| Rhythm | Lost | Restored | In a draw | Confidence | Hits |", "|---" * 6 + "|"]
    for group, (lost, restored, drawn, stated, hits, *_) in totals.items():
        shares = f"{stated / restored:.0%} | {hits / restored:.0%}"
        lines.append(f"| {group} | {lost:.0f} | {restored:.0f} | {drawn:.0f} | {shares} |")
    lines += ["", "| Marked as | Beats | Called ectopic |", "|---" * 3 + "|"]
    classes = np.sum(list(totals.values()), axis=0)[5:].reshape(-1, 2)
    for name, (beats, ectopic) in zip(CLASSES, classes, strict=True):
        lines.append(f"| {name} | {beats:.0f} | {ectopic / beats:.1%} |")
    print("\n".join(lines))


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    main(Path(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else DRAWS)
