import numpy as np
import pytest
import wfdb
from detect.flags import masks, near
from scipy import ndimage
from support import during, heart

from jaxfill.core import spans

SFREQ = 100


def found(signal, level="obvious", kind="ecg", sfreq=SFREQ):
    return masks(np.atleast_2d(signal), sfreq, kind=kind, level=level)


@pytest.fixture
def ecg():
    """With the heart still for five seconds."""
    signal = heart("ecg", 60, SFREQ)[0]
    still = during(signal, SFREQ, (29.6, 34.7))
    fade = ndimage.gaussian_filter1d(1.0 * still, 8)
    return (1 - fade) * signal + fade * 0.005 * np.random.default_rng(1).normal(size=6000)


def test_a_constant_stretch_is_a_pause_or_a_fault_as_the_other_lead_says(ecg):
    other = 0.5 * ecg
    other[3000:3400], other[1000:1400] = other[3000], other[1000]
    own = found(np.array([ecg, other]))
    np.testing.assert_array_equal(spans.find(own["pause"][1]), [[3000, 3400]])
    np.testing.assert_array_equal(spans.find(own["held"][1]), [[1000, 1400]])


def test_alone_only_a_coarse_lead_may_rest_exactly(ecg):
    assert set(found(np.round(16 * ecg) + 3)) == {"pause"}
    ecg[1000:1400] = ecg[1000]
    assert set(found(ecg)) == {"held"}


@pytest.mark.parametrize("kind", ["ecg", "ppg"])
def test_noise_on_top_of_the_beats_is_found(kind):
    signal = heart(kind, 60, SFREQ)[0]
    burst = during(signal, SFREQ, (20, 23))
    noise = ndimage.gaussian_filter1d(np.random.default_rng(0).normal(size=6000), 3)
    flags = found(signal + burst * 2 * signal.std() * noise / noise.std(), "artifacts", kind)
    assert flags["noise"][0, burst].mean() > 0.9
    assert np.all(flags["noise"] <= near(burst, SFREQ))


@pytest.mark.parametrize(
    ("name", "start"),
    [("106", 930), ("119", 1200), ("201", 400), ("209", 685), ("212", 740), ("217", 740)],
    ids=["salvo", "bigeminy", "aberrant beats", "tachycardia", "block", "pacing"],
)
def test_no_odd_beat_is_a_fault(data_dir, name, start):
    path, first, last = str(data_dir / "mitdb" / name), start * 360, (start + 120) * 360
    marks = wfdb.rdann(path, "atr", first, last - 1)
    odd = marks.sample[np.isin(marks.symbol, list("VAFaJjR/f"))] - first
    signal = wfdb.rdrecord(path, first, last).p_signal.T
    assert len(odd) > 10
    assert not any(mask[0, odd].any() for mask in found(signal, "artifacts", sfreq=360).values())


def test_a_pressure_without_its_level_has_no_zeroing():
    pulse = heart("ppg", 60, SFREQ)[0]
    assert not found(40 * (pulse - pulse.mean()), kind="abp")


def test_zeroing_and_a_flush_are_found_in_a_pressure():
    pressure = 75 + 40 * heart("ppg", 60, SFREQ)[0]
    at = {"zeroing": during(pressure, SFREQ, (10, 14)), "flush": during(pressure, SFREQ, (40, 41))}
    pressure[at["zeroing"]], pressure[at["flush"]] = 0, 300
    flags = found(pressure, kind="abp")
    assert set(flags) == set(at)
    for cause, damage in at.items():
        assert np.all((damage <= flags[cause]) & (flags[cause] <= near(damage, SFREQ)))


def test_a_brief_ventricular_tachycardia_is_kept_without_a_second_lead(data_dir):
    counts = np.load(data_dir / "wild" / "episodes" / "p215_1.npz")["data"][0]
    assert not found(counts.astype(float), "artifacts", sfreq=360)


@pytest.mark.parametrize(("name", "seconds"), [("p203_1", 3.9), ("p215_2", 1.1)])
def test_a_ventricular_tachycardia_is_no_artifact_in_either_lead(data_dir, name, seconds):
    counts = np.load(data_dir / "wild" / "episodes" / f"{name}.npz")["data"]
    flags = found(counts.astype(float), "artifacts", sfreq=360)
    run = during(counts, 360, (55.1, 54.9 + seconds))
    assert not any(mask[run].any() for cause, mask in flags.items() if cause != "unusual")


def test_a_pulsatile_surge_of_pressure_is_no_flush():
    pressure = 30 + 20 * heart("ppg", 120, SFREQ)[0]
    pressure *= 1 + 1.8 * np.exp(-(((np.arange(12000) / SFREQ - 60) / 10) ** 2))
    assert not found(pressure, kind="abp")
