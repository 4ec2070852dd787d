"""`beats` on real recordings that its weights never saw."""

import functools

import numpy as np
import pytest
import wfdb
from scipy import signal
from support import during

import jaxfill
from jaxfill.cli import main
from jaxfill.evaluation import metrics

LEADS = ["I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6"]
MIN_COVERAGE = 0.8  # A 90% interval misleads if it misses twice as often as it says.


@pytest.fixture(scope="module")
def records(data_dir):
    import pandas as pd

    table = pd.read_csv(data_dir / "ptbxl" / "ptbxl_database.csv")
    names = table.filename_lr[table.strat_fold == 9][:7]
    return [wfdb.rdrecord(str(data_dir / "ptbxl" / name)).p_signal.T for name in names]


def mend(truth, missing, **options):
    damaged = np.where(missing, np.nan, truth)
    return jaxfill.repair(damaged, 100, **({"ch_names": LEADS, "estimate": "mean"} | options))


def shape_error(result, truth, missing):
    """Nothing can tell a dead lead's own offset."""
    offset = np.mean(result.data - truth, axis=1, keepdims=True)
    return metrics.nmse(result.data - offset, truth, missing)


def dead(*names):
    return np.isin(LEADS, names)[:, None] & np.ones(1000, bool)


@pytest.fixture(scope="module")
def without(records):
    """The repair of the first record without some leads."""
    return functools.cache(lambda *lost: mend(records[0], dead(*lost)))


@pytest.mark.parametrize("lost", [["I"], ["aVF"], ["I", "II", "aVR", "aVL"]])
def test_a_limb_lead_follows_from_any_two_others(records, without, lost):
    np.testing.assert_allclose(without(*lost).data, records[0], atol=0.005)


@pytest.mark.parametrize("lost", [["III"], ["I", "II", "aVR", "aVL"], ["V4"]])
def test_a_dead_lead_gets_the_offset_that_all_the_others_have(records, without, lost):
    raised = mend(records[0] + 512, dead(*lost))
    np.testing.assert_allclose(raised.data - 512, without(*lost).data, atol=0.01)


def test_limb_leads_that_were_rescaled_one_by_one_are_not_derived(records):
    truth = records[0] / records[0].std(axis=1, keepdims=True) * np.arange(1, 13)[:, None]
    missing = during(truth, 100, (4, 6)) & dead("III")
    assert metrics.nmse(mend(truth, missing).data, truth, missing) < 0.01


def test_the_prior_restores_a_chest_lead_in_any_order_of_the_leads(records, without):
    results = [without("V4"), *(mend(truth, dead("V4")) for truth in records[1:])]
    errors = [shape_error(r, x, dead("V4")) for r, x in zip(results, records, strict=True)]
    assert np.median(errors) < 0.12
    assert results[0].summary["checks"][0]["errors"]["beats"] > 1e-3  # no limb lead stood in
    turned = mend(records[0][::-1], dead("V4")[::-1], ch_names=LEADS[::-1])
    np.testing.assert_allclose(turned.data[::-1], results[0].data, atol=1e-6)


def test_a_history_beats_the_prior(records):
    errors = {"prior": [], "history": []}
    for truth in records[:3]:
        now, missing = truth[:, 500:], dead("V1")[:, 500:]
        for name, history in (("prior", None), ("history", truth[:, :500])):
            errors[name].append(shape_error(mend(now, missing, history=history), now, missing))
    assert np.mean(errors["history"]) < np.mean(errors["prior"])


def test_a_dead_lead_without_a_standard_name_is_left_with_its_reason(records):
    result = mend(records[0][:3], dead("I")[:3], ch_names=["a", "b", "c"], kind="ecg")
    assert np.isnan(result.data[0]).all()
    assert "standard names" in result.summary["channels"][0]["left"][0]["reason"]


def test_a_paper_printout_is_completed(records):
    missing = np.arange(12)[:, None] // 3 != np.arange(1000) // 250
    missing[1] = False
    results = [(mend(truth, missing), truth) for truth in records[:3]]
    # Nothing tells how a lead's baseline wandered while it was off the paper; the error bars must.
    beats_only = functools.partial(
        signal.sosfiltfilt, signal.butter(2, 0.5, "high", fs=100, output="sos")
    )
    errors = [metrics.nmse(beats_only(r.data), beats_only(x), missing) for r, x in results]
    assert np.median(errors) < 0.1
    coverages = [metrics.coverage(r.data, r.std, x, missing) for r, x in results]
    assert np.median(coverages) > MIN_COVERAGE


@pytest.mark.parametrize(
    ("name", "row", "low", "high"),
    [
        ("mitdb/103", 0, 0.8, 1),  # A sinus rhythm passes the manual's min_confidence of 0.8,
        ("mitdb/106", 0, 0, 0.8),  # and one with ectopic beats does not.
        ("mitdb/201", 0, 0, 0.5),  # In fibrillation, a beat is likelier misplaced than not.
        ("formats/wfdb/mimic_perform_af_019", 1, 0, 0.5),
    ],
)
def test_confidences_and_error_bars_show_an_irregular_rhythm(data_dir, name, row, low, high):
    recording = jaxfill.read(data_dir / f"{name}.hea")
    sfreq, truth = recording.sfreq, recording.get_data()[row, : round(100 * recording.sfreq)]
    missing = during(truth, sfreq, *((start, start + 4) for start in range(6, 90, 12)))
    result = jaxfill.repair(
        truth, sfreq, kind="ecg", mask=missing, estimate="mean", min_confidence=0
    )
    assert metrics.coverage(result.data, result.std, truth, missing) > MIN_COVERAGE
    confidences = [beat["confidence"] for beat in result.summary["channels"][0]["beats"]]
    assert low < np.mean(confidences) < high


def test_a_record_at_three_rates_is_repaired_from_the_command_line(data_dir, tmp_path, capsys):
    source = data_dir / "formats" / "wfdb" / "mixed_rates" / "mixedsignals.hea"
    # Its gaps lie before the sensors were connected, where the default fills nothing.
    assert main(["repair", str(source), "--min_confidence=0", f"--out={tmp_path}/fixed.hea"]) == 0
    assert "not for diagnosis" in capsys.readouterr().out
    before, after = jaxfill.read(source), jaxfill.read(tmp_path / "fixed.hea")
    old, new = before.get_channel("II"), after.get_channel("II")
    assert np.isnan(old).any()
    assert np.isfinite(new).all()
    np.testing.assert_array_equal(new[np.isfinite(old)], old[np.isfinite(old)])


def test_held_out_gaps_that_all_miss_the_beats_do_not_hand_the_repair_to_a_line(data_dir):
    for share, row in ((30, 4), (40, 7)):
        stored = np.load(data_dir / "pulseimpute" / "published" / f"ptbxl_transient_{share}.npz")
        result = jaxfill.repair(stored["truth"][row], 100, kind="ecg", mask=stored["missing"][row])
        assert list(result.summary["channels"][0]["methods"]) == ["beats"]


@pytest.mark.parametrize("names", [LEADS[5:9], list("abcd")])
def test_the_order_of_the_leads_changes_no_beat(records, names):
    truth = records[0][5:9]
    missing = during(truth, 100, (4, 6))
    plain = mend(truth, missing, ch_names=names, kind="ecg")
    turned = mend(truth[::-1], missing, ch_names=names[::-1], kind="ecg")
    np.testing.assert_allclose(turned.data[::-1], plain.data, atol=1e-6)
