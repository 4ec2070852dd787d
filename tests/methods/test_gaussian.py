import functools

import mne
import numpy as np
import pytest
from scipy import signal
from support import MEAN, blackouts, channel, dead, repair, scattered

import jaxfill
from jaxfill.data_pipelines.simulated import Simulated, simulate_eeg
from jaxfill.evaluation.metrics import coverage, nmse

NAMELESS = {"ch_names": None}
WORTHWHILE = 0.9  # To be worth its cost, a method or more data must take a tenth off the error.


def patch(eeg):
    time = np.arange(eeg.data.shape[1])
    return dead(eeg, "P7", "P3", "Pz", "PO3", "O1", "Oz") & (time % 800 // 160 == 2)


DAMAGES = {
    "dead": lambda eeg: dead(eeg, "F3", "Cz", "P4", "CP5"),
    "spans": lambda eeg: scattered(eeg.data.shape),
    "patch": patch,
    "blackouts": lambda eeg: blackouts(eeg.data.shape),
}


def error_of(eeg, missing, data=None, **options):
    data = eeg.data if data is None else data
    return nmse(repair(eeg, missing, data, **options).data - data + eeg.data, eeg.data, missing)


@pytest.fixture(scope="module")
def repaired(eeg):
    """The repair of each of the `DAMAGES`, made once."""
    return functools.cache(lambda damage, **options: repair(eeg, DAMAGES[damage](eeg), **options))


@pytest.fixture(scope="module")
def usual_error(eeg, repaired):
    return lambda damage: nmse(repaired(damage).data, eeg.data, DAMAGES[damage](eeg))


@pytest.fixture(scope="module")
def halves():
    """One simulated person now and earlier, and the error of dead channels without a history."""
    whole = simulate_eeg(seconds=60, seed=2)
    earlier, now = np.split(whole.data, 2, axis=1)
    now = Simulated(now, whole.sfreq, whole.ch_names, whole.positions)
    return now, earlier, error_of(now, DAMAGES["dead"](now))


@pytest.mark.parametrize(
    ("damage", "most"), [("dead", 1.0), ("spans", 0.5), ("patch", 0.3), ("blackouts", WORTHWHILE)]
)
def test_it_beats_the_spline_with_honest_error_bars(eeg, repaired, damage, most):
    # Where a channel has samples to learn from and neighbours, the error must at least be halved.
    missing = DAMAGES[damage](eeg)
    result = repaired(damage)
    assert {name for c in result.summary["channels"] for name in c["methods"]} == {"gaussian"}
    assert nmse(result.data, eeg.data, missing) < most * error_of(eeg, missing, method="spline")
    assert 0.8 < coverage(result.data, result.std, eeg.data, missing) < 0.98


def test_error_bars_widen_towards_the_middle_of_a_gap(eeg):
    missing = blackouts(eeg.data.shape, length=21)
    std = repair(eeg, missing).std[0, 200:221]
    assert std[10] > 1.5 * max(std[0], std[-1])


def test_spans_need_no_positions(eeg, usual_error):
    missing = DAMAGES["spans"](eeg)
    assert error_of(eeg, missing, **NAMELESS) == pytest.approx(usual_error("spans"), rel=0.02)


@pytest.mark.parametrize("options", [{}, NAMELESS])
def test_history_helps_with_or_without_positions(halves, options):
    now, earlier, without = halves
    missing = DAMAGES["dead"](now)
    assert error_of(now, missing, history=earlier, **options) < WORTHWHILE * without


def test_a_history_of_other_electrodes_does_little_harm(halves):
    now, earlier, without = halves
    missing = DAMAGES["dead"](now)
    shuffled = np.random.default_rng(0).permutation(earlier)
    assert error_of(now, missing, history=shuffled) < 1.3 * without


@pytest.mark.parametrize("options", [{}, NAMELESS])
def test_a_few_seconds_of_a_channels_own_samples_are_worth_more_than_its_position(
    eeg, usual_error, options
):
    lost = DAMAGES["dead"](eeg)
    mostly = lost & (np.arange(lost.shape[1]) > 1200)
    assert error_of(eeg, mostly, **options) < WORTHWHILE * usual_error("dead")


@pytest.mark.parametrize("damage", ["spans", "patch", "blackouts"])
@pytest.mark.parametrize("nuisance", ["offsets", "drift", "mains", "wandering mains"])
def test_nuisances_do_no_harm_to_spans(eeg, usual_error, damage, nuisance):
    rng = np.random.default_rng(0)
    time = np.arange(eeg.data.shape[1]) / eeg.sfreq
    size, phase = rng.normal(size=(2, len(eeg.data), 1))
    added = {
        "offsets": 0.03 * size + 2e-5 * phase * time,
        "drift": 2e-4 * size * np.sin(0.15 * time + 3 * phase),
        "mains": 3e-5 * (2 + size) * np.sin(2 * np.pi * 50 * time + 0.3 * phase),
        "wandering mains": 3e-4 * size * np.sin(2 * np.pi * 60 * time + np.sin(0.3 * time) + phase),
    }[nuisance]
    missing = DAMAGES[damage](eeg)
    assert error_of(eeg, missing, eeg.data + added) < 1.3 * usual_error(damage)


def test_nuisances_do_no_harm_to_a_dead_channels_brain_signal(eeg, repaired):
    time = np.arange(eeg.data.shape[1]) / eeg.sfreq
    offset, slope, hum = np.random.default_rng(0).normal(size=(3, len(eeg.data), 1))
    added = 0.03 * offset + 2e-5 * slope * time + 5e-5 * hum * np.sin(2 * np.pi * 50 * time)
    missing = DAMAGES["dead"](eeg)
    band = signal.butter(4, (1, 35), "bandpass", fs=eeg.sfreq, output="sos")
    truth, clean, dirty = (
        signal.sosfiltfilt(band, data)
        for data in (
            eeg.data,
            repaired("dead").data,
            repair(eeg, missing, eeg.data + added).data,
        )
    )
    assert nmse(dirty, truth, missing) < 1.2 * nmse(clean, truth, missing)


@pytest.mark.parametrize("estimate", ["mean", "sample"])
@pytest.mark.parametrize("rank", [31, 20])
def test_rank_deficient_data_keeps_its_rank(eeg, estimate, rank):
    data = eeg.data - eeg.data.mean(axis=0)
    axes = np.linalg.svd(data, full_matrices=False)[0][:, :rank]
    data = axes @ axes.T @ data
    missing = scattered(data.shape, count=20) | blackouts(data.shape)
    result = repair(eeg, missing, data, estimate=estimate)
    assert np.linalg.matrix_rank(result.data, rtol=1e-5) == rank
    alone = missing & (missing.sum(axis=0) == 1)
    assert nmse(result.data, data, alone) < 1e-4


@pytest.mark.parametrize("damage", ["dead", "spans", "patch"])
def test_a_draw_has_the_band_powers_of_the_truth(eeg, repaired, damage):
    missing, result = DAMAGES[damage](eeg), repaired(damage, estimate="sample")
    rows = missing.any(axis=1)
    for edges in [(1, 4), (4, 8), (8, 13), (13, 30), (30, 70)]:
        band = signal.butter(4, edges, "bandpass", fs=eeg.sfreq, output="sos")
        drawn, true = (
            np.mean(signal.sosfiltfilt(band, data[rows]) ** 2, axis=1, where=missing[rows])
            for data in (result.data, eeg.data)
        )
        assert 0.5 < np.median(drawn / true) < 2, edges


def test_a_draw_s_wider_error_bars_cover_the_truth(eeg, repaired):
    missing, result = DAMAGES["spans"](eeg), repaired("spans", estimate="sample")
    assert 0.86 < np.mean((np.abs(result.data - eeg.data) <= 1.645 * result.std)[missing]) < 0.96


def test_a_draw_gives_dead_channels_their_rank_back_and_follows_the_seed(eeg, repaired):
    missing = DAMAGES["dead"](eeg)
    first, second = (repaired("dead", estimate="sample", **seed).data for seed in ({}, {"seed": 1}))
    smallest = [np.linalg.svd(data, compute_uv=False)[-1] for data in (first, eeg.data)]
    assert smallest[0] > 0.5 * smallest[1]
    assert np.all(first[missing] != second[missing])


def test_a_draw_keeps_the_rank_of_a_real_ica_cleaned_file(data_dir):
    truth = jaxfill.read(data_dir / "eegmat/Subject01_2.edf").get_data()[:19, :20000]
    missing = np.zeros(truth.shape, bool)
    missing[:5] = blackouts((5, 20000), length=500, every=2500)
    result = jaxfill.repair(truth, 500, mask=missing, estimate="sample")
    assert [np.linalg.matrix_rank(data, rtol=1e-3) for data in (truth, result.data)] == [18, 18]


def test_half_of_all_samples_lost_at_random(eeg):
    missing = np.random.default_rng(0).random(eeg.data.shape) < 0.5
    assert error_of(eeg, missing) < 0.6 * error_of(eeg, missing, method="linear")


def test_a_constant_channel_does_not_disturb_the_others(eeg):
    data = eeg.data.copy()
    data[6] = 0
    missing = DAMAGES["dead"](eeg) | DAMAGES["spans"](eeg)
    missing[6] = False
    assert error_of(eeg, missing, data, detect="marked") < 1.2 * error_of(eeg, missing)


def test_on_real_eeg_its_mean_beats_mne_pythons_spline(data_dir):
    ratios = []
    for person in ("S002", "S005", "S008"):
        raw = mne.io.read_raw_edf(data_dir / "eegmmidb" / person / f"{person}R11.edf", preload=True)
        raw.filter(0.5, None)
        bads = raw.ch_names[3::10]
        ours = jaxfill.repair(raw, bads=bads, **MEAN)
        spline = jaxfill.repair(raw, bads=bads, method="spline")
        assert list(channel(ours, bads[0])["methods"]) == ["gaussian"]
        ratios.append(
            nmse(ours.data, raw.get_data(), ours.filled)
            / nmse(spline.data, raw.get_data(), ours.filled)
        )
    assert np.median(ratios) < WORTHWHILE
