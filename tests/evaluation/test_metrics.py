import numpy as np
import pytest
import wfdb
from scipy import signal as dsp
from sklearn.metrics import roc_auc_score

from jaxfill.evaluation import detectors, metrics, pulse_tasks
from jaxfill.evaluation.intervals import bootstrap, pooled


@pytest.mark.parametrize(
    ("name", "published"), [("ptbxl_transient_30", 0.0032), ("mimic_ppg", 0.0083)]
)
def test_the_authors_bdc_has_its_known_squared_error(data_dir, name, published):
    stored = np.load(data_dir / "pulseimpute" / "published" / f"{name}.npz")
    each = map(metrics.squared_error, stored["bdc"], stored["truth"], stored["missing"])
    assert pooled(np.array(list(each))) == pytest.approx(published, abs=5e-5)


def test_the_published_signals_are_already_normalised_our_way(data_dir):
    truth = np.load(data_dir / "pulseimpute" / "published" / "ptbxl_transient_30.npz")["truth"]
    moved = 7.0 * truth.astype(float) + 3
    assert np.median(np.abs(pulse_tasks.normalised_like(moved, moved, "ecg") - truth)) < 1e-6


def test_only_beats_in_the_gaps_count_and_each_signal_counts_alike():
    missing = np.arange(100) >= 20
    counts = metrics.beat_counts(
        np.array([10, 32, 53, 70, 90]), np.array([10, 30, 50, 70]), missing, 2
    )
    assert counts.tolist() == [2, 4, 3]
    precision, sensitivity, f1 = metrics.beat_scores(
        np.array([counts, [0, 0, 9], [0, 5, 0], [1, 1, 1]])
    )
    assert (precision, sensitivity) == pytest.approx(((0.5 + 1) / 2, (2 / 3 + 0 + 1) / 3))
    assert f1 == pytest.approx(2 / (1 / precision + 1 / sensitivity))
    assert metrics.beat_scores(np.array([[0, 0, 4]]))[1:].tolist() == [0, 0]


@pytest.mark.parametrize("auc", [metrics.macro_auc, metrics.macro_auc_by_ranks])
def test_macro_auc_equals_scikit_learns_with_ties_and_skips_an_absent_class(auc):
    rng = np.random.default_rng(0)
    truth = rng.random((60, 4)) < [0.5, 0.2, 0.1, 0]
    chances = (truth + rng.normal(size=truth.shape)).round(1)
    assert auc(chances, truth) == pytest.approx(roc_auc_score(truth[:, :3], chances[:, :3]))
    assert auc(chances[:, 2:], truth[:, 2:]) == pytest.approx(
        roc_auc_score(truth[:, 2], chances[:, 2])
    )
    assert np.isnan([auc(chances[:, 3:], truth[:, 3:]), auc(chances[:0], truth[:0])]).all()
    assert np.isnan(auc(chances * np.nan, truth))


def test_the_bootstrap_interval_of_a_mean_spans_two_standard_errors():
    values = np.random.default_rng(0).normal(size=400)
    estimate = bootstrap(values)
    assert (estimate.high - estimate.low) / 2 == pytest.approx(1.96 / 20, rel=0.1)
    assert (estimate.value, estimate.units) == (values.mean(), 400)
    assert np.isnan(bootstrap([3.0]).low)


@pytest.mark.parametrize("detect", [detectors.wavelet, detectors.christov])
def test_a_detector_finds_the_cardiologists_beats_in_any_unit(data_dir, detect):
    record = str(data_dir / "mitdb" / "103")
    ecg = dsp.resample_poly(
        wfdb.rdrecord(record, sampto=21600).p_signal[:, 0], 5, 18, padtype="line"
    )
    marks = wfdb.rdann(record, "atr", sampto=21600)
    reference = np.round(marks.sample[np.array(marks.symbol) == "N"] / 3.6).astype(int)
    matched, found, true = metrics.beat_counts(
        detect(ecg, 100), reference, np.arange(6000) > 200, 5
    )
    assert matched == found == true > 60
    np.testing.assert_array_equal(detect(1024 * ecg, 100), detect(ecg, 100))


def test_masks_lose_their_share():
    rng = np.random.default_rng(0)
    packets = pulse_tasks.transient((12, 1000), 0.3, rng)
    assert packets.mean() == pytest.approx(0.3, abs=0.03)
    assert (packets[:, ::5].repeat(5, axis=1) == packets).all()
    assert (pulse_tasks.extended((12, 1000), 0.3, rng).sum(axis=1) == 300).all()


def test_true_error_bars_cover_nine_in_ten():
    truth = np.random.default_rng(0).normal(0, 3, (2, 50_000))
    fill, std, missing = 0 * truth, np.full(truth.shape, 3.0), np.ones(truth.shape, bool)
    found = metrics.coverage(fill=fill, std=std, truth=truth, missing=missing)
    assert found == pytest.approx(0.9, abs=0.005)
