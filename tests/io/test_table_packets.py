"""The timeline of a table whose rows come in packets."""

import numpy as np
import pandas as pd
import pytest

import jaxfill
from jaxfill.io.tables import clocks

RATE, PACKETS = 200, 60
CLOCKS = {
    "counter": {"counter": lambda i, size: i % 256},
    "counter of 129": {"COUNTER": lambda i, size: i % 129},
    "endless counter": {"sample": lambda i, size: i},
    "packet number": {"packet": lambda i, size: i // size % 32},
    "time": {"time": lambda i, size: f"{i / RATE:.3f}"},
    "nanoseconds": {"timestamp [ns]": lambda i, size: 599636646177065964 + 5_000_000 * i},
    "first sample's stamp": {"timestamp [ms]": lambda i, size: 5 * (i - i % size)},
    "last sample's stamp": {"timestamp [ms]": lambda i, size: 5 * (i - i % size + size - 1)},
    "stamp on the first row": {"timestamp [ms]": lambda i, size: "" if i % size else 5 * i},
    "stamp on the last row": {"timestamp [ms]": lambda i, size: "" if (i + 1) % size else 5 * i},
    "stamp in text": {"Time": lambda i, size: f"2021-04-03T09:15:{(i - i % size) / RATE:06.3f}"},
}
CLOCKS["counter and stamp"] = CLOCKS["counter"] | CLOCKS["last sample's stamp"]
SENT = list(range(PACKETS))
ARRIVALS = {
    "whole": SENT,
    "lost": [k for k in SENT if k not in (20, 40, 41)],
    "repeated": [*SENT[:21], *SENT[20:]],
    "repeated later": [*SENT[:23], 20, *SENT[23:]],
    "swapped": [*SENT[:20], 21, 20, *SENT[22:]],
    "late": [*SENT[:20], 21, 22, 23, 20, *SENT[24:]],
    "all of these": [*SENT[:10], 9, *SENT[10:20], 21, 20, *SENT[22:40], *SENT[41:]],
}


def signal(length):
    return np.random.default_rng(0).normal(0, 20, length).cumsum().round()


def lines_of(clock, size):
    cells = CLOCKS[clock]
    rows = [
        ",".join([*(str(cell(i, size)) for cell in cells.values()), f"{value:.0f}"])
        for i, value in enumerate(signal(PACKETS * size))
    ]
    return ",".join([*cells, "ecg"]), rows


def written(tmp_path, lines):
    (tmp_path / "in.csv").write_text("".join(f"{line}\n" for line in lines))
    return tmp_path / "in.csv"


@pytest.mark.parametrize("arrival", ARRIVALS)
@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("size", [4, 12])
def test_every_sample_is_read_at_its_own_place(tmp_path, size, clock, arrival):
    titles, rows = lines_of(clock, size)
    came = [k * size + i for k in ARRIVALS[arrival] for i in range(size)]
    is_timed = "time" in titles.lower()
    path = written(tmp_path, [titles, *(rows[i] for i in came)])
    recording = jaxfill.read(path, None if is_timed else RATE)
    expected = np.where(np.isin(range(len(rows)), came), signal(len(rows)), np.nan)
    assert recording.sfreq == RATE
    np.testing.assert_array_equal(recording.get_data()[0], expected)
    assert bool(recording.notes) == (arrival != "whole")


@pytest.mark.parametrize("clock", CLOCKS)
def test_the_output_has_the_clock_that_was_sent(tmp_path, clock):
    titles, rows = lines_of(clock, 12)
    came = [k * 12 + i for k in ARRIVALS["all of these"] for i in range(12)]
    path = written(tmp_path, [titles, *(rows[i] for i in came)])
    jaxfill.repair(path, RATE, method="linear").save(tmp_path / "out.csv")
    after = (tmp_path / "out.csv").read_text().splitlines()[1:]
    assert [row.rpartition(",")[0] for row in after] == [row.rpartition(",")[0] for row in rows]
    assert [after[i] for i in came] == [rows[i] for i in came]


@pytest.mark.parametrize("jitter", [0, 0.01, 0.06])
@pytest.mark.parametrize("lost", [[], [30], [5, 30, 31, 70]])
@pytest.mark.parametrize("unpacking", [0, 1e-4])
def test_stamps_of_arrival_give_whole_packets(tmp_path, jitter, lost, unpacking):
    delays = np.abs(np.random.default_rng(1).normal(0, jitter, 80))
    stamps = 1617441300 + np.arange(1, 81) * 73 / 130 + delays
    rows = [
        f"{stamps[i // 73] + i % 73 * unpacking:.4f},{value}"
        for i, value in enumerate(signal(80 * 73))
        if i // 73 not in lost
    ]
    recording = jaxfill.read(written(tmp_path, ["time,ecg", *rows]))
    assert recording.sfreq == pytest.approx(130, abs=0.7 if jitter else 0)
    missing = np.isin(np.arange(80 * 73) // 73, lost)
    np.testing.assert_array_equal(np.isnan(recording.get_data()[0]), missing)


@pytest.mark.parametrize("is_last", [False, True])
def test_packets_may_differ_in_size(tmp_path, is_last):
    sizes = np.random.default_rng(2).integers(20, 30, 80)
    stamps = np.repeat(np.cumsum(sizes) - (1 if is_last else sizes), sizes) / 135
    missing = np.repeat(np.arange(80) == 33, sizes)
    rows = [f"{t:.4f},{x}" for t, x in zip(stamps[~missing], signal(9999), strict=False)]
    recording = jaxfill.read(written(tmp_path, ["time,ppg", *rows]))
    assert recording.sfreq == 135
    np.testing.assert_array_equal(np.isnan(recording.get_data()[0]), missing)


ROWS = np.arange(2000)
UNDAMAGED = {
    "a battery level among the counts": (
        "counter",
        np.where(ROWS % 129 == 128, 230 - ROWS // 300, ROWS % 129),
    ),
    "a row number that starts again": ("sample", np.r_[0:900, 0:500, 0:600]),
    "one wrong count": ("counter", np.where(ROWS == 700, 3, ROWS % 256)),
    "one wrong row number": ("sample", np.where(ROWS == 700, 900, ROWS)),
    "one wrong stamp": ("time", np.where(ROWS == 700, 0.001, ROWS / 250)),
    "stamps of whole seconds": ("time [s]", (ROWS + 100) // 250),
    "a coarse clock": ("time [ms]", ROWS * 1000 // 1020),
    "a coarse clock that is nearly even": ("time [ms]", ROWS * 100 // 199 * 10),
}


@pytest.mark.parametrize("name", UNDAMAGED)
def test_an_odd_clock_neither_adds_nor_drops_a_row(tmp_path, name):
    title, clock = UNDAMAGED[name]
    values = signal(2000) // 40  # so that neighbours are often equal
    path = written(tmp_path, [f"{title},ecg", *map("{},{}".format, clock, values)])
    np.testing.assert_array_equal(jaxfill.read(path, 250).get_data()[0], values)


def test_the_time_tells_a_counter_s_restart_from_a_loss(tmp_path):
    counts = np.where(ROWS < 800, ROWS, ROWS - 800) % 256
    rows = map("{},{},{}".format, counts, ROWS / 250, signal(2000))
    assert jaxfill.read(written(tmp_path, ["counter,time,ecg", *rows])).shape == (1, 2000)


@pytest.mark.parametrize("counter", ["", "sample", "counter"])
@pytest.mark.parametrize("jump", [60, -5])
def test_a_pause_or_a_clock_that_starts_again_is_a_boundary(tmp_path, counter, jump):
    columns = {"time": ROWS / 250 + jump * (ROWS >= 1500), "ecg": signal(2000)}
    columns |= {counter: ROWS % (256 if counter == "counter" else 9999)} if counter else {}
    pd.DataFrame(columns).to_csv(tmp_path / "in.csv", index=False)
    recording = jaxfill.read(tmp_path / "in.csv")
    assert (recording.shape, recording.sfreq, recording.breaks) == ((1, 2000), 250, (6,))


def test_an_inserted_row_has_no_made_up_values(tmp_path):
    columns = {"counter": ROWS % 256, "Cz": signal(2000), "Accel X": signal(2000) / 8}
    columns |= {"marker": 7 * np.isin(ROWS, (499, 504)), "trigger": 5 * (ROWS // 300 % 2)}
    pd.DataFrame(columns).assign(state="rest").drop(range(500, 504)).to_csv(
        tmp_path / "in.csv", index=False
    )
    result = jaxfill.repair(tmp_path / "in.csv", 250, method="linear")
    result.save(tmp_path / "out.csv")
    after = pd.read_csv(tmp_path / "out.csv")
    for pick, name in ((2, "marker"), (3, "trigger")):
        np.testing.assert_array_equal(after[name], columns[name])
        np.testing.assert_array_equal(result.data[pick], columns[name])
    assert after.loc[500:503, ["Accel X", "state"]].isna().all(axis=None)
    assert after["Cz"].notna().all()


@pytest.mark.parametrize("clock", [name for name in CLOCKS if "stamp" in name])
def test_a_frame_has_the_same_clocks_but_gets_no_rows(tmp_path, clock):
    titles, rows = lines_of(clock, 12)
    frame = pd.read_csv(written(tmp_path, [titles, *rows[:240], *rows[252:]]))
    frame.loc[238:239, "ecg"] = np.nan
    result = jaxfill.repair(frame, method="linear")
    assert result.summary["channels"][0]["sfreq"] == RATE
    pd.testing.assert_frame_equal(result.data, frame.assign(ecg=frame["ecg"].ffill()))


@pytest.mark.parametrize("size", [2, 4, 12, 73])
@pytest.mark.parametrize("link", ["jitter", "stalls", "slots"])
def test_a_poor_link_makes_up_no_rows(size, link):
    rng, period = np.random.default_rng(3), size / 256
    sent = period * np.arange(1, 20000 // size)
    arrived = {
        "jitter": sent + rng.normal(0, 0.3 * period, len(sent)),
        "stalls": sent + (rng.random(len(sent)) < 0.03) * rng.uniform(0, 4 * period, len(sent)),
        "slots": np.ceil(sent / 0.03) * 0.03,
    }[link]
    times = np.repeat(np.maximum.accumulate(arrived), size).round(3)
    rows = np.arange(len(times))
    kept, line, _ = clocks.rebuild(clocks.Clock(times, "s"), None, rows, signal(len(rows)), None)
    assert line.sfreq == pytest.approx(256, abs=1)
    assert not line.lost.any()
    np.testing.assert_array_equal(kept, rows)
