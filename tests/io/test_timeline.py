"""The rate, the losses and the pauses that stamps show."""

import numpy as np
import pytest

from jaxfill.io import packets, timeline

RATE = 250
STEADY = np.arange(20_000) / RATE


def line_of(times, stated=None):
    return timeline.of(packets.stamped(times), stated).with_rate(stated, 0.01)


def losses(line):
    return dict(zip(line.rows[line.lost > 0].tolist(), line.lost[line.lost > 0], strict=True))


def stamped(way, true, rng):
    """Packets hold ten samples."""
    last = np.repeat(true[9::10], 10)
    late = np.repeat(rng.exponential(0.003, len(true) // 10), 10)
    back = (9 - np.arange(len(true)) % 10) / RATE
    stalls = np.maximum(0.3 - (true + 3) % 7, 0)
    return {
        "exact": true,
        "jitter": true + rng.normal(0, 0.002, len(true)),
        "milliseconds": true.round(3),
        "counted back": last + late - back,
        "one stamp a packet": last + late,
        "bursts": last + late - back / 100,
        "stalls": true + stalls,
    }[way]


@pytest.mark.parametrize("speed", [1, 1.002])
@pytest.mark.parametrize(
    "way",
    ["exact", "jitter", "milliseconds", "counted back", "one stamp a packet", "bursts", "stalls"],
)
def test_exactly_the_lost_samples_are_found_however_they_are_stamped(way, speed):
    true, rng = 50 + np.arange(30_000) / RATE / speed, np.random.default_rng(1)
    whole = line_of(stamped(way, true, rng), RATE)
    assert (whole.sfreq, whole.length) == (RATE, 30_000)
    kept = np.ones(30_000, bool)
    kept[4000:4010] = kept[9000:9500] = kept[20_000:20_030] = kept[20_300:20_320] = False
    line = line_of(stamped(way, true[kept], rng), RATE)
    assert losses(line) == {4000: 10, 8990: 500, 19_490: 30, 19_760: 20}
    assert abs(line.samples_at(true[[25_000]]) - 25_000) <= (way not in ("exact", "jitter"))


def poor_clocks():
    rng, row = np.random.default_rng(1), np.arange(len(STEADY))
    jumps = np.repeat(rng.choice([0, 0, -0.05, 0.05], 400), 50)
    return {
        "jitter": STEADY + rng.normal(0, 0.003, len(row)),
        "rounded": STEADY.round(2),
        "bursts": np.ceil(STEADY * 10) / 10,
        "a stall": np.where((STEADY > 5) & (STEADY < 6), 6, STEADY),
        "a stall of a quarter of a minute": np.where((STEADY > 45) & (STEADY < 60), 60, STEADY),
        "steps back": STEADY - 0.03 * (row % 500 > 490),
        "set back": STEADY - 1.5 * (STEADY > 9),
        "packets that are early or late": STEADY + jumps,
        "late for long": STEADY + 0.1 * ((STEADY > 30) & (STEADY < 60)),
        "early for long": STEADY - 0.1 * ((STEADY > 30) & (STEADY < 60)),
        "late, early, and right again": STEADY
        + np.select([row < 7000, row < 10_000, row < 13_000, row < 16_000], [0, 0.1, -0.1, 0.1]),
        "wandering": STEADY + 0.03 * np.sin(STEADY / 4),
        "a stamp of zero, and one far ahead": np.select(
            [row == 3200, row == 9000], [-1e9, 1e9], STEADY
        ),
    }


@pytest.mark.parametrize("name", poor_clocks())
def test_a_poor_clock_makes_no_false_gap_and_still_shows_a_true_one(name):
    times = poor_clocks()[name]
    whole = line_of(times)
    assert whole.sfreq == pytest.approx(RATE, rel=2e-3)
    assert (whole.length, len(whole.breaks)) == (len(times), 0)
    lost = losses(line_of(np.delete(times, range(4151, 4251))))
    assert lost == {4151: pytest.approx(100, abs=2)}


@pytest.mark.parametrize(("sfreq", "ticks"), [(50, 64), (60, 64), (180, 100), (700, 1000)])
def test_a_coarse_clock_s_skipped_ticks_are_no_losses(sfreq, ticks):
    line = line_of(np.floor(np.arange(9000) * ticks / sfreq) / ticks)
    assert (line.sfreq, line.length) == (sfreq, 9000)


def test_rounded_stamps_hide_no_loss():
    row = np.delete(np.arange(12_000), np.r_[1800:1900, 4800:4900, 9600:9700])
    line = line_of(np.floor(row / 0.512) / 1000)
    assert line.sfreq == 512
    assert losses(line) == pytest.approx({1800: 100, 4700: 100, 9400: 100}, abs=1)


@pytest.mark.parametrize("share", [0.05, 0.3, "every 50th"])
def test_single_samples_are_missed_where_the_stamps_are_good(share):
    rng, row = np.random.default_rng(0), np.arange(3000)
    kept = row % 50 != 20 if share == "every 50th" else (rng.random(3000) > share) | (row == 0)
    line = line_of(STEADY[row[kept]] + rng.normal(0, 1e-5, kept.sum()))
    assert line.sfreq == RATE
    np.testing.assert_array_equal(line.samples_of(np.arange(kept.sum())), row[kept])


def test_a_wrong_stated_rate_invents_no_loss():
    line = line_of(STEADY, 500)
    assert (line.sfreq, line.length) == (RATE, len(STEADY))


@pytest.mark.parametrize("back", [0.02, 1.5, 5, 30])
def test_a_clock_that_steps_back_changes_neither_the_rate_nor_the_markers(back):
    times = STEADY - back * (STEADY >= 40)
    line = line_of(times + np.random.default_rng(0).normal(0, 5e-4, len(times)))
    assert (line.sfreq, line.length) == (RATE, len(times))
    assert line.breaks.tolist() == [10_000] * (back > 2)
    # The clock shows some of these times twice.
    marked = [100, 5000, 9990, 9999, 10_001, 10_100, 19_000]
    assert line.samples_at(times[marked]).tolist() == marked
