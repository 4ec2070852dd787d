"""What is abnormal in a heart signal stays so: among the beats, in a fill, and in intervals."""

import numpy as np
import pandas as pd
import pytest
import wfdb
from support import channel, during, heart

import jaxfill
from jaxfill.methods.beats import leads

SFREQ = 100
TIME = np.arange(90 * SFREQ) / SFREQ
LIMBS = ["I", "II", "III", "aVR", "aVL", "aVF"]


def sinus(start, stop):
    times = np.arange(start, stop, 0.8)
    return times + 0.008 * np.sin(1.3 * np.arange(len(times)))


def ecg(narrow, wide=(), st=0.0):
    """With beats at these times. `st` is the shift of each narrow beat's ST segment."""

    def waves(times, *parts):
        lags = TIME - np.reshape(times, (-1, 1))
        return sum(h * np.exp(-0.5 * ((lags - at) / w) ** 2) for at, w, h in parts).sum(axis=0)

    shift = np.reshape(st, (-1, 1))
    usual = (-0.15, 0.02, 0.1), (0, 0.013, 1), (0.03, 0.013, -0.2), (0.22, 0.04, 0.25)
    signal = waves(narrow, *usual, (0.13, 0.06, shift))
    signal += waves(wide, (0, 0.03, -1.2), (0.15, 0.05, 0.5))
    return signal + 0.005 * np.random.default_rng(0).normal(size=len(TIME))


def repaired(signal, *gaps, **options):
    mask = during(signal, SFREQ, *gaps) if gaps else None
    return jaxfill.repair(signal, SFREQ, mask=mask, **({"kind": "ecg"} | options))


def codes(result):
    return [note["code"] for note in result.summary["coded_notes"]]


RUN = np.arange(40, 50, 0.32)
AROUND = np.r_[sinus(0.4, 39.8), sinus(50.8, 89.7)]


@pytest.mark.parametrize("is_wide", [False, True])
def test_a_fast_run_is_listed_at_its_rate_and_marked(is_wide, tmp_path):
    result = repaired(ecg(AROUND, RUN) if is_wide else ecg(np.r_[AROUND, RUN]))
    np.testing.assert_allclose(result.beats.time, np.sort(np.r_[AROUND, RUN]), atol=0.04)
    in_run = result.beats.time.between(39.9, 50)
    np.testing.assert_array_equal(result.beats.ectopic, in_run)
    result.save_beats(tmp_path / "run.qrs")
    symbols = np.array(wfdb.rdann(str(tmp_path / "run"), "qrs").symbol)
    assert set(symbols[~in_run]) == {"N"}
    assert set(symbols[in_run]) == {"V" if is_wide else "S"}


def test_a_gap_in_a_tachycardia_gets_its_rate_and_its_shape():
    truth = ecg(AROUND, RUN)
    result = repaired(truth, (44, 46))
    restored = result.beats.query("restored")
    np.testing.assert_allclose(restored.time, RUN[(RUN > 44) & (RUN < 46)], atol=0.04)
    assert restored.ectopic.all()
    assert np.mean((result.data - truth)[result.filled] ** 2) < 0.1 * truth[result.filled].var()


def test_a_gap_in_an_st_episode_keeps_the_shift():
    times = sinus(0.4, 89.7)
    truth = ecg(times, st=0.3 * ((times > 35) & (times < 55)))
    result = repaired(truth, (43, 46))
    at = np.round(SFREQ * times[(times > 43) & (times < 45.8)]).astype(int)
    assert np.all(result.data[at + 13] - result.data[at - 7] > 0.25)


@pytest.mark.parametrize(
    ("signal", "gap"),
    [(ecg(AROUND), (43, 47)), (ecg(AROUND, RUN), (38.5, 41))],
    ids=["asystole", "onset of a tachycardia"],
)
def test_a_gap_that_no_episode_can_fill_is_left_also_by_the_draws(signal, gap):
    result = repaired(signal, gap)
    for each in (result, *result.draws(1)):
        assert not each.filled.any()
        assert "unusual" in each.gaps.reason[0]
    assert repaired(signal, gap, min_confidence=0).gaps.verdict.tolist() == ["poor"]


def test_a_pressure_is_left_while_the_ecg_shows_a_tachycardia():
    times = np.arange(0.6, 90, 0.8)
    pulses = np.exp(-0.5 * ((TIME - times[:, None] - 0.1) / 0.08) ** 2).sum(axis=0)
    signal = np.array([ecg(AROUND, RUN), 70 + 50 * pulses])
    signal[1, 1500:5500] = np.nan
    filled = repaired(signal, kind=["ecg", "abp"]).filled[1]
    assert filled[1500:3400].all()
    assert not filled[4000:5000].any()


def test_nothing_is_made_up_before_a_sensor_was_connected():
    signal = np.array([heart(kind, 60, SFREQ)[0] for kind in ("ecg", "ecg", "ppg")])
    signal[1:, :500] = np.nan
    result = repaired(signal, kind=["ecg", "ecg", "ppg"])
    assert result.gaps.outcome.tolist() == ["filled", "left"]
    assert "not connected" in result.gaps.reason[1]


def test_a_gap_without_beats_around_it_gets_no_line():
    noise = np.random.default_rng(0).normal(size=3000).cumsum()
    result = repaired(noise, (10, 12), (20, 20.03))
    assert result.gaps.outcome.tolist() == ["left", "filled"]
    assert result.beats.empty


def test_an_interval_is_restored_if_either_of_its_beats_is():
    table = repaired(ecg(sinus(0.4, 89.7)), (40.8, 42.4)).intervals
    np.testing.assert_allclose(table.time[table.restored], [41.2, 42.0, 42.8], atol=0.05)
    assert table.normal.all()


@pytest.mark.parametrize("loudness", [0.005, 0.3])
def test_no_normal_interval_spans_a_lead_off_or_a_gap_that_was_left(loudness):
    signal = ecg(sinus(0.4, 89.7))
    signal[2000:4000] = loudness * np.random.default_rng(1).normal(size=2000)
    result = repaired(signal, (60, 72))
    table = result.intervals
    assert list(table.columns) == ["channel", "time", "seconds", "normal", "restored"]
    assert table.normal.sum() > 65
    np.testing.assert_allclose(table.seconds[table.normal], 0.8, atol=0.02)
    [stretch] = result.summary["channels"][0]["without_beats"]
    assert 19 < stretch["onset"] < 23
    assert 15 < stretch["duration"] < 22
    assert "no_beats" in codes(result)


def test_a_restored_beat_stays_restored_in_a_second_repair(tmp_path):
    first = repaired(ecg(sinus(0.4, 89.7)), (20, 24), ch_names=["II"])
    first.save(tmp_path / "fixed.edf")
    second = jaxfill.repair(tmp_path / "fixed.edf")
    np.testing.assert_array_equal(second.beats.restored, first.beats.restored)
    second.save_beats(tmp_path / "fixed.qrs")
    marks = wfdb.rdann(str(tmp_path / "fixed"), "qrs")
    assert marks.aux_note[marks.symbol.index("Q")] == "restored"


def test_a_name_is_no_formula_in_the_table_and_its_columns_keep_their_places(tmp_path):
    repaired(ecg(AROUND), ch_names=["=1+1"]).save_beats(tmp_path / "beats.csv")
    table = pd.read_csv(tmp_path / "beats.csv")
    assert set(table.channel) == {"'=1+1"}
    assert " ".join(table.columns) == "channel time restored confidence format_version ectopic"


def test_the_draws_of_trigeminy_have_its_own_intervals_and_shapes():
    cycles = np.arange(0.5, 87, 2.4)
    signal = ecg(np.r_[cycles, cycles + 0.8], cycles + 1.3)
    for draw in repaired(signal, (20.1, 23.6), (50.7, 55.1)).draws(4):
        assert draw.beats.ectopic.sum() == len(cycles)
        np.testing.assert_allclose(draw.intervals.query("normal").seconds, 0.8, atol=0.03)


@pytest.mark.parametrize("length", [1, 30, 60, 150])
@pytest.mark.parametrize("kind", ["ecg", "ppg"])
def test_a_signal_too_short_for_a_rhythm_has_no_normal_interval_out_of_range(kind, length):
    table = repaired(heart(kind, 2, SFREQ)[0][:length], kind=kind).intervals
    assert table.seconds.between(0.8, 0.9).all()


@pytest.fixture
def limbs():
    first = heart("ecg", 10, SFREQ)[0]
    return leads.LIMB_MIXING @ [first, 0.6 * first + 2 * np.gradient(first)]


def test_the_fills_of_a_printout_obey_einthoven_s_law(limbs):
    missing = np.arange(6)[:, None] // 3 != np.arange(1000) // 250
    missing[1] = False
    result = jaxfill.repair(limbs, SFREQ, ch_names=LIMBS, mask=missing, min_confidence=0)
    for each in (result, *result.draws(1)):
        np.testing.assert_allclose(each.data, leads.LIMB_MIXING @ each.data[:2], atol=1e-4)
    assert "limb_leads" not in codes(result)


def test_an_inverted_lead_is_named_and_misleads_no_fill(limbs):
    recorded = limbs * [[1], [-1], [1], [1], [1], [1]]
    result = jaxfill.repair(recorded, SFREQ, ch_names=LIMBS, bads="III")
    np.testing.assert_allclose(result.data[2], limbs[2], atol=1e-4)
    assert any("because of II." in note for note in result.summary["notes"])
    assert channel(result, "III")["filled_seconds"] == 10


@pytest.mark.parametrize(("name", "least"), [("p209_1", 1), ("p217_1", 1), ("p203_2", 0.99)])
def test_real_runs_and_paced_beats_are_listed(data_dir, name, least):
    file = np.load(data_dir / "wild" / "episodes" / f"{name}.npz")
    samples, labels = file["events"][:, 0], file["event_names"][file["events"][:, 1]]
    marked = samples[np.isin(labels, list("NAV/f")) & (samples < 119.5 * 360)] / 360
    beats = jaxfill.repair(file["data"].astype(float), 360, kind="ecg").beats
    apart = np.abs(beats.time[beats.time < 119.5].unique()[:, None] - marked)
    assert np.mean(apart.min(axis=0) < 0.15) >= least
    assert apart.min(axis=1).max() < 0.15
