"""Where rows lie in time, by their stamps: the rate, the lost samples and the pauses.

    delay[k] = stamp[k] / period - row[k]

A stamp often tells when a packet arrived, so its delay varies. A loss adds to the delay of every
later stamp. So samples are inserted only where the delay rises in one step, clear of the jitter,
and does not come back.
"""

import functools
import itertools
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage

from jaxfill.io.packets import Packets

Indices = Int[np.ndarray, " _"]

_PAUSE, _RESET = 10.0, 2.0  # seconds forward and back, beyond which a new stretch begins
# A late clock may catch up within so many seconds, rows or stamps, whichever is longest.
_CATCH_UP = 5.0, 1024, 16
_LEAST_STEP = 3.0  # standard deviations of the jitter
LONGEST_STEP = 1e12  # samples; so many keep the sums within 64 bits


@dataclass(frozen=True)
class Timeline:
    """Rows are what was stored. Samples also count what was lost, but not the pauses."""

    sfreq: float
    count: int  # of rows
    rows: Indices  # the first after each step of the clock
    steps: Indices  # in samples; negative where the clock went back
    packets: Packets | None = None
    period: float = np.nan  # seconds, as measured

    @property
    def is_break(self) -> np.ndarray:
        return np.asarray((self.steps > _PAUSE * self.sfreq) | (self.steps < -_RESET * self.sfreq))

    @property
    def lost(self) -> Indices:
        """Samples, at each step."""
        return np.where(self.is_break, 0, self.steps.clip(0))

    @property
    def length(self) -> int:
        return self.count + int(self.lost.sum())

    @property
    def breaks(self) -> Indices:
        """The samples at which a new stretch begins."""
        return self.samples_of(self.rows[self.is_break])

    def samples_of(self, rows: Indices) -> Indices:
        return np.asarray(rows + _before(self.rows, self.lost, rows))

    def recounted(self, rows: Indices, steps: Indices) -> "Timeline":
        """With the steps that a counter shows, which also give a better period."""
        assert self.packets
        stamped = self.packets.rows + _before(rows, steps, self.packets.rows)
        period = replace(self.packets, rows=stamped).fitted(rows[:0], rows[:0] > 0)
        return replace(self, rows=rows, steps=steps, period=period)

    def with_rate(self, stated: float | None, tolerance: float) -> "Timeline":
        """Stamps are rounded and clocks drift, so a stated rate that is near theirs is kept."""
        measured = 1 / self.period
        for rate, share in ((stated or 0, tolerance), (float(np.round(measured)), 5e-4)):
            if abs(rate / measured - 1) < share:
                return replace(self, sfreq=rate)
        return replace(self, sfreq=float(f"{measured:.8g}"))

    @functools.cached_property
    def clocks(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Times without their jitter, and their samples, between pauses and steps back.

        There is a pair every few seconds, so that they follow a clock that drifts.
        """
        assert self.packets
        edges, clocks = np.r_[0, self.rows[self.lost == 0], self.count], []
        samples = self.samples_of(self.packets.rows)
        offsets = self.packets.keys - self.period * samples
        ends = np.c_[self.samples_of(edges[:-1]), self.samples_of(edges[1:] - 1)]
        spans = itertools.pairwise(np.array(np.searchsorted(self.packets.starts, edges)))
        for (first, last), span in zip(ends, spans, strict=True):
            count = np.clip((last - first) / self.sfreq // _PAUSE, 1, span[1] - span[0])
            blocks = np.array_split(np.arange(*span), int(count))
            knots = [np.clip(samples[block].mean(), first, last) for block in blocks]
            levels = np.pad([np.median(offsets[block]) for block in blocks], 1, "edge")
            places = np.array([first - 0.499, *knots, last + 0.499])
            clocks.append((levels + self.period * places, places))
        return clocks

    def time_of(self, sample: int) -> float:
        times, samples = next(clock for clock in self.clocks if sample < clock[1][-1])
        return float(np.interp(sample, samples, times))

    def samples_at(self, times: Float[np.ndarray, " event"]) -> Indices:
        """The nearest sample to each, or -1 where nothing was being recorded.

        A clock that went back shows some times twice. The order of `times` then tells which is
        meant, and otherwise it is the earlier.
        """
        options: list[list[int]] = [[] for _ in times]
        for known, samples in self.clocks:
            for at in np.flatnonzero((known[0] <= times) & (times <= known[-1])).tolist():
                options[at].append(round(float(np.interp(times[at], known, samples))))
        found, latest = np.full(len(times), -1), 0
        for at, own in enumerate(options):
            if own:
                found[at] = latest = next((each for each in own if each >= latest), own[0])
        return found


def of(packets: Packets, stated: float | None) -> Timeline:
    """The packets' keys are seconds. The stated rate is only a first guess: see `with_rate`."""
    is_fixed = stated and len(packets.keys) < 4  # too few stamps to tell a loss from another rate
    period = 1 / stated if stated and is_fixed else packets.period(stated and 1 / stated)
    seconds, rows, stamps = _CATCH_UP
    size = packets.sizes.mean()
    window = int(np.clip(max(seconds / period, rows) / size, stamps, 1 << 16))
    # The period and the losses each depend on the other.
    for _ in range(5):
        delay = (packets.keys - np.median(packets.keys)) / period - packets.rows
        after, steps = _steps(delay, window, 0.5 if packets.size == 1 else 0.6 * packets.size)
        last, period = period, period if is_fixed else packets.fitted(after, steps > 0)
        if abs(period / last - 1) * min(window, len(packets.keys)) * size < 0.05:
            break
    is_full = packets.sizes % packets.size == 0
    unit = np.where(packets.is_even & is_full[after] & is_full[after + 1], packets.size, 1)
    steps = (np.round(steps / unit) * unit).clip(-LONGEST_STEP, LONGEST_STEP).astype(int)
    firsts, count = packets.starts[after + 1], int(packets.sizes.sum())
    return Timeline(1 / period, count, firsts[steps != 0], steps[steps != 0], packets, period)


def _before(rows: Indices, amounts: Indices, wanted: Indices) -> Indices:
    """The sum of the amounts at or before each wanted row."""
    return np.asarray(np.r_[0, np.cumsum(amounts)][np.searchsorted(rows, wanted, "right")])


def _steps(delay: np.ndarray, window: int, least: float) -> tuple[Indices, np.ndarray]:
    """The stamps after which the delay moves for good, and by how many samples."""
    smooth = ndimage.median_filter(delay, 3, mode="nearest")  # without single wrong stamps
    ahead = _floor_ahead(smooth, window)[1:] - least / 2
    behind = _floor_ahead(smooth[::-1], window // 4)[:0:-1] - least / 2
    later = smooth[np.minimum(np.arange(1, len(delay)) + window // 2, len(delay) - 1)]
    changes = np.diff(smooth)
    rises = (changes > least) & (ahead > smooth[:-1])
    after = np.flatnonzero(rises | (changes < -least) & (np.maximum(smooth[1:], later) < behind))
    # A loss is never made up for, so the amounts by which stamps are caught up on are all jitter.
    # Over a short reach, one step back does not decide the usual amount.
    usual = np.median(delay - _floor_ahead(delay, min(window, len(delay) // 4 + 1)))
    most = np.max(delay - _floor_ahead(delay, window))
    common_fall, rare_fall = -np.quantile(np.r_[np.diff(delay), 0], [0.01, 0.001]).clip(max=0)

    @functools.cache
    def quartiles(start: int, stop: int) -> np.ndarray:
        count = stop - start
        return np.sort(delay[start:stop])[[count // 4, (count - 1) // 2, (3 * count - 1) // 4]]

    while len(after):
        runs = list(itertools.pairwise([0, *(after + 1).tolist(), len(delay)]))
        old = np.array([quartiles(max(start, stop - window), stop) for start, stop in runs[:-1]])
        new = np.array([quartiles(start, min(start + window, stop)) for start, stop in runs[1:]])
        # One side may hold a stall, so the quieter one shows the jitter here.
        spread = np.minimum(old[:, 2] - old[:, 0], new[:, 2] - new[:, 0])
        jitter = np.maximum(_LEAST_STEP * spread / 1.35, 1.5 * usual)
        sign, sudden = np.sign(changes[after]), np.abs(changes[after])
        sizes = sign * (new[:, 1] - old[:, 1])
        # Near an end, too few stamps are left to show that the clock does not come back.
        is_edge = np.minimum(after + 1, len(delay) - 1 - after) < max(window / 8, 4)
        # A late packet beside a loss is not caught up on either.
        lengths = np.diff(runs)[:, 0]
        is_brief = np.minimum(lengths[:-1], lengths[1:]) < 4
        noise = np.maximum(jitter, np.maximum(is_brief * 1.2 * common_fall, least))
        # A slow drift also moves the level, but in no one step.
        margin = np.minimum(sizes, 2 * sudden) / np.maximum(noise, is_edge * 1.5 * most)
        margin[rises[after] & (ahead[after] < old[:, 2])] = 0
        if np.all(margin > 1):
            sizes = sign * sizes.clip(sudden - 2 * rare_fall, sudden + 2 * rare_fall)
            return after, _net(after, sizes, noise, window)
        # A false step biases its neighbours' levels, so the weakest go first.
        grade = np.ceil(4 * margin.clip(0, 2))
        after = after[(margin > 1) | (grade > ndimage.minimum_filter1d(grade, 3))]
    return after, np.zeros(0)


def _floor_ahead(delay: np.ndarray, reach: int) -> np.ndarray:
    return np.asarray(ndimage.minimum_filter1d(delay, reach, mode="nearest", origin=-(reach // 2)))


def _net(after: Indices, sizes: np.ndarray, noise: np.ndarray, reach: int) -> np.ndarray:
    """The steps, less what the clock takes back.

    A step back undoes an equal one forward, however far away, or else those within reach. A clock
    that has stepped back several times is not believed in other steps of that order either.
    """
    backs = np.flatnonzero(sizes < 0)
    for rule in range(3 if len(backs) > 1 else 2):
        for back in backs:
            apart, size = np.abs(after - after[back]), -sizes[back]
            is_alike = (size / 2.5 < sizes) & (sizes < 2.5 * size)
            fits = (np.abs(sizes - size) < noise[back], apart < reach, is_alike)[rule]
            found = np.flatnonzero(fits & (sizes > 0) & (size > 0))
            for forward in found[np.argsort(apart[found])]:
                sizes[[back, forward]] -= np.array([-1, 1]) * min(-sizes[back], sizes[forward])
                sizes[[back, forward]] *= np.abs(sizes[[back, forward]]) > noise[back]
                if not sizes[back]:
                    break
    return sizes
