"""Sessions of Neuralynx with lost records, late stamps, and several files for each contact."""

import numpy as np
import pytest

import jaxfill

RATE, SIZE = 2000, 512
RECORDS = np.arange(100)
TIMES = 500 + RECORDS * SIZE / RATE
COUNTS = np.random.default_rng(0).integers(-900, 900, (2, 100, SIZE))


def write(path, times, counts, volts=1e-6):
    fields = [("time", "<u8"), ("", "V4"), ("rate", "<u4"), ("valid", "<u4"), ("data", "<i2", SIZE)]
    records = np.zeros(len(times), fields)
    records["time"], records["data"] = np.round(1e6 * times), counts
    records["rate"], records["valid"] = RATE, SIZE
    header = f"-AcqEntName {path.stem[:4]}\n-SamplingFrequency {RATE}\n-ADBitVolts {volts}\n"
    path.write_bytes(header.encode().ljust(16384, b"\0") + records.tobytes())


def write_event(path, time, text):
    event = bytes(6) + round(1e6 * time).to_bytes(8, "little") + bytes(42) + text.ljust(128, b"\0")
    path.write_bytes(bytes(16384) + event)


@pytest.mark.parametrize("pause", [3600, 2, 0, -TIMES[60] + 500])
def test_a_contact_s_second_file_follows_its_first(tmp_path, pause):
    for name, counts in zip(("CSC1", "CSC2"), COUNTS, strict=True):
        write(tmp_path / f"{name}.ncs", TIMES[:60], counts[:60])
        write(tmp_path / f"{name}_0001.ncs", TIMES[60:] + pause, 2 * counts[60:], 5e-7)
    write_event(tmp_path / "Events.nev", TIMES[10], b"first")
    write_event(tmp_path / "Events_0001.nev", TIMES[70] + pause, b"second")
    recording = jaxfill.read(tmp_path)
    assert recording.ch_names == ["CSC1", "CSC2"]
    np.testing.assert_allclose(1e6 * recording.get_data(), COUNTS.reshape(2, -1))
    assert recording.breaks == ((60 * SIZE / RATE,) if pause else ())
    assert [(e.onset, e.description) for e in recording.events] == [
        (10 * SIZE / RATE, "first"),
        (70 * SIZE / RATE, "second"),
    ]


def test_each_contact_has_its_own_losses_and_keeps_every_sample(tmp_path):
    kept = np.array([(RECORDS > 2) & (RECORDS != 40), (RECORDS < 20) | (abs(RECORDS - 80) < 10)])
    for name, counts, own in zip(("CSC1", "CSC2"), COUNTS, kept, strict=True):
        write(tmp_path / f"{name}.ncs", TIMES[own], counts[own])
    recording = jaxfill.read(tmp_path)
    expected = np.where(kept[..., None], COUNTS, np.nan).reshape(2, -1)
    np.testing.assert_allclose(1e6 * recording.get_data(), expected)
    assert not recording.breaks


OFFSETS = {
    "single late stamps": 9 * np.isin(RECORDS, (1, 30, 31, 77, 99)),
    "single early stamps": -9 * np.isin(RECORDS, (0, 30, 77)),
    "late for ten seconds": 5 * ((RECORDS > 30) & (RECORDS < 70)),
    "jitter": np.random.default_rng(1).normal(0, 2, 100),
    "a step back": -700 * (RECORDS > 50),
    "a rate that is a little off": RECORDS * SIZE / 300,
}


@pytest.mark.parametrize("name", OFFSETS)
def test_a_poor_clock_adds_no_samples_and_moves_none(tmp_path, name):
    write(tmp_path / "CSC1.ncs", TIMES + OFFSETS[name] / RATE, COUNTS[0])
    np.testing.assert_allclose(1e6 * jaxfill.read(tmp_path).get_data(), COUNTS[:1].reshape(1, -1))
