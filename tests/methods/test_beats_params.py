"""What `beats` keeps from its fit, and how that serves another signal."""

import jax
import numpy as np
import pytest
from support import during, heart

import jaxfill
from jaxfill.evaluation import metrics
from jaxfill.methods.base import Evidence, Sensors
from jaxfill.methods.beats import Beats, leads

NAMES = ("a", "b", "c")
MIN_COVERAGE = 0.8  # A 90% interval misleads if it misses twice as often as it says.


def three_leads(seconds, seed=0):
    """Two sources seen from three sides, each lead with its own level and noise."""
    beats = heart("ecg", seconds, 100, seed=seed)[0]
    noise = 0.003 * np.random.default_rng(seed).normal(size=(3, len(beats)))
    return (
        [[1, 0], [0.5, 2], [-1, 1]] @ np.array([beats, np.gradient(beats)])
        + noise
        + [[1], [-2], [5]]
    )


def fitted(signal, names=NAMES):
    sensors = Sensors("ecg", 100.0, names, np.full((len(names), 3), np.nan))
    return Beats().fit(Evidence(sensors, [signal]))


@pytest.fixture(scope="module")
def params():
    return fitted(three_leads(20))


def lost(signal, row, start=0):
    return (np.arange(len(signal))[:, None] == row) & (np.arange(signal.shape[1]) >= start)


def error(values, truth, row):
    return np.mean((values - truth)[row] ** 2) / truth[row].var()


def test_the_parameters_do_not_grow_with_the_evidence():
    short, long = (sum(map(np.size, jax.tree.leaves(fitted(three_leads(s))))) for s in (10, 100))
    assert short == long < 100


@pytest.mark.parametrize("row", range(3))
@pytest.mark.parametrize("seen", [0, 20])
def test_any_lead_is_restored_in_two_seconds_that_hardly_show_it(params, row, seen):
    truth = three_leads(2, seed=1)
    missing = lost(truth, row, seen)
    fill = Beats().fill(params, np.where(missing, 1e6, truth), missing)
    assert error(fill.values, truth, row) < 0.1
    assert metrics.coverage(fill.values, fill.std, truth, missing) > MIN_COVERAGE
    assert fill.std[missing].mean() < 0.3 * truth[row].std()


def test_an_artifact_does_not_decide_how_the_leads_relate():
    earlier, truth = three_leads(30), three_leads(5, seed=1)
    earlier[0, 1000:1100] += 20 * np.sin(np.arange(100) * np.pi / 10)
    assert error(Beats().fill(fitted(earlier), truth, lost(truth, 2)).values, truth, 2) < 0.02


def test_leads_that_were_never_all_seen_together_still_serve():
    earlier, truth = three_leads(20), three_leads(5, seed=1)
    earlier[0, :1000] = earlier[1, 1000:] = np.nan
    assert error(Beats().fill(fitted(earlier), truth, lost(truth, 2)).values, truth, 2) < 0.6


def test_limb_leads_that_the_fit_saw_rescaled_are_not_derived():
    earlier, truth = (
        leads.LIMB_MIXING[:3] @ three_leads(10, s)[:2] * [[1], [3], [2]] for s in (0, 1)
    )
    fill = Beats().fill(fitted(earlier, ("I", "II", "III")), truth, lost(truth, 2))
    assert error(fill.values, truth, 2) < 0.02


def test_a_gap_in_one_lead_gets_the_wander_that_the_other_leads_show():
    beats = three_leads(20)
    truth = beats + np.array([[1], [0.5], [-1]]) * np.sin(np.arange(2000) / 60)
    missing = lost(truth, 2) & during(truth, 100, (8, 12))
    fill = Beats().fill(fitted(np.where(missing, np.nan, truth)), truth, missing)
    assert np.mean((fill.values - truth)[missing] ** 2) < 0.1 * beats[2].var()


def test_a_window_without_beats_is_kriged_in_every_lead(params):
    truth = three_leads(1, seed=1)
    blackout = during(truth, 100, (0.4, 0.6))
    fill = Beats().fill(params, truth, blackout | lost(truth, 2))
    np.testing.assert_array_equal(fill.kriged, blackout)
    assert np.isfinite([fill.values, fill.std]).all()
    assert not len(fill.beats)
    assert fill.std[2, 50] > 3 * fill.std[2, 10]


def test_a_lead_that_is_lost_for_longer_than_a_chunk_keeps_its_beats(monkeypatch):
    monkeypatch.setattr(Beats, "context_seconds", 5.0)
    monkeypatch.setattr("jaxfill.core.blocks.VALUES_AT_ONCE", 3000)
    truth = three_leads(80)
    result = jaxfill.repair(truth, 100, kind="ecg", mask=lost(truth, 1, 2000))
    assert error(result.data[:, 6000:], truth[:, 6000:], 1) < 0.02


def test_a_stored_model_restores_a_lead_of_a_real_recording(data_dir, tmp_path):
    signal = jaxfill.read(data_dir / "mitdb" / "103.hea").get_data()
    jaxfill.fit(signal[:, : 40 * 360], 360, kind="ecg").save(tmp_path / "model")
    truth = signal[:, 300 * 360 : 360 * 360]
    missing = lost(truth, 0)
    model = jaxfill.load(tmp_path / "model")
    result = jaxfill.repair(truth, 360, kind="ecg", mask=missing, method=model)
    assert error(result.data, truth, 0) < 0.3
    assert metrics.coverage(result.data, result.std, truth, missing) > MIN_COVERAGE
