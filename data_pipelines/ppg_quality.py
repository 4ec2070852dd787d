"""PulseImpute's quality of PPG beats at 100 Hz: likeness to a template, after time warping."""

from itertools import pairwise

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import signal as dsp

Series = Float[np.ndarray, " time"]
Template = Float[np.ndarray, " lag"]

_SFREQ = 100
_GOOD = 0.5
_LINE_TOLERANCE = 1.0  # of a beat's height of 100


def fault(ppg: Series) -> str | None:
    poor = poor_samples(ppg)
    if poor is None:
        return "no steady pulse"
    return "poor beats for 5% of the time or more" if poor.mean() >= 0.05 else None


def poor_samples(ppg: Series) -> Bool[np.ndarray, " time"] | None:
    """True in beats of a quality up to 0.5, and in NaN. None where there is no template."""
    invalid, time = np.isnan(ppg), np.arange(len(ppg))
    if invalid.all():
        return None
    ppg = np.interp(time, time[~invalid], ppg[~invalid])
    peaks = dsp.find_peaks(ppg, distance=0.3 * _SFREQ, prominence=ppg.std())[0]
    usual = template(ppg, peaks)
    if usual is None:
        return None
    poor = invalid.copy()
    for start, stop in pairwise(peaks):
        poor[start:stop] |= stop - start > 3 * _SFREQ or quality(ppg[start:stop], usual) <= _GOOD
    # The outermost peak may lack the prominence to be found, but no more than that one.
    poor[: max(peaks[0] - 2 * len(usual), 0)] = poor[peaks[-1] + 2 * len(usual) :] = True
    return poor


def template(ppg: Series, peaks: Int[np.ndarray, " peak"]) -> Template | None:
    if len(peaks) < 3:
        return None
    centred = ppg - ppg.mean()
    periods = dsp.find_peaks(dsp.correlate(centred, centred)[len(ppg) - 1 :])[0]
    if not len(periods):
        return None
    length = periods[np.abs(periods - np.median(np.diff(peaks))).argmin()]
    if not 0.2 * _SFREQ <= length <= 3 * _SFREQ:
        return None
    beats = ppg[peaks[peaks + length <= len(ppg), None] + np.arange(length)]
    mean = beats.mean(axis=0)
    alike = np.array([_correlation(beat, mean) > 0.8 for beat in beats])
    return beats[alike].mean(axis=0) if alike.mean() > 0.5 else mean


def quality(beat: Series, usual: Template) -> float:
    """The correlation, floored at 0, once the corners of their broken lines are aligned."""
    beat, usual = (100 * (x - x.min()) / (np.ptp(x) or 1) for x in (beat, usual))
    ours, theirs = _corners(beat), _corners(usual)
    slopes = np.diff(beat[ours]) / np.diff(ours), np.diff(usual[theirs]) / np.diff(theirs)
    # Of the pieces that are matched with one of the template's, the last gives its end.
    ends = {0: 0} | {theirs[j + 1]: ours[i + 1] for i, j in _warping_path(*slopes)}
    source = np.interp(np.arange(len(usual)), list(ends), list(ends.values()))
    return max(_correlation(np.interp(source, np.arange(len(beat)), beat), usual), 0.0)


def _corners(values: Series) -> Int[np.ndarray, " corner"]:
    """Those of a broken line that stays close to `values`."""
    corners, time = np.array([0, len(values) - 1]), np.arange(len(values))
    while True:
        miss = np.abs(values - np.interp(time, corners, values[corners]))
        if miss.max() <= _LINE_TOLERANCE:
            return corners
        corners = np.sort(np.append(corners, miss.argmax()))


def _warping_path(one: Series, other: Template) -> list[tuple[int, int]]:
    costs = np.abs(one[:, None] - other).tolist()
    total = [[0.0] + [np.inf] * len(other)] + [[np.inf] * (len(other) + 1) for _ in one]
    for i, row in enumerate(costs):
        for j, cost in enumerate(row):
            total[i + 1][j + 1] = cost + min(total[i][j], total[i][j + 1], total[i + 1][j])
    path, (i, j) = [], (len(one), len(other))
    while i and j:
        path.append((i - 1, j - 1))
        i, j = min(((i - 1, j - 1), (i - 1, j), (i, j - 1)), key=lambda at: total[at[0]][at[1]])
    return path[::-1]


def _correlation(one: Series, other: Series) -> float:
    one, other = one - one.mean(), other - other.mean()
    return float(one @ other / (np.linalg.norm(one) * np.linalg.norm(other) or np.inf))
