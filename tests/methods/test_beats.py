"""`beats` on simulated ECG and PPG, whose beat times are known."""

import functools
import os
import subprocess
import sys

import numpy as np
import pytest
from support import during, heart

import jaxfill
from jaxfill.core import spans
from jaxfill.methods.beats import beat_series, hsmm, smoothing
from jaxfill.methods.beats.finding import find_beats

GAPS = ((8.2, 10.4), (15.0, 15.3), (20.1, 23.0))


def mend(signal, missing, sfreq=100, kind="ecg", **options):
    return jaxfill.repair(np.where(missing, np.nan, signal), sfreq, kind=kind, **options)


@functools.cache
def usual(kind):
    """Half a minute that lost `GAPS`: the truth, its beats, the mask and the default repair."""
    truth, beats = heart(kind, 30, 100)
    missing = during(truth, 100, *GAPS)
    return truth, beats, missing, mend(truth, missing, kind=kind)


def error(result, truth, missing):
    return np.mean((result.data - truth)[missing] ** 2) / truth.var()


def listed(result, row=0):
    beats = result.summary["channels"][row]["beats"]
    return np.array([(beat["time"], beat["confidence"]) for beat in beats]).reshape(-1, 2).T


@pytest.mark.parametrize(
    ("kind", "sfreq", "bpm"),
    [
        ("ecg", 100, 30),
        ("ecg", 250, 220),
        ("ecg", 2000, 70),
        ("ecg", 62.47, 70),
        ("ppg", 25, 70),
        ("ppg", 64, 30),
        ("ppg", 125, 220),
    ],
)
def test_beats_are_restored_at_any_sampling_rate_and_heart_rate(kind, sfreq, bpm):
    truth, _ = heart(kind, 30 if bpm > 30 else 60, sfreq, bpm)
    # The uncertainty of a beat's time grows with the beats lost, and blurs the mean. So a faster
    # heart gets shorter gaps, which hide as many beats.
    missing = during(truth, sfreq, *((a, a + (b - a) * min(70 / bpm, 1)) for a, b in GAPS))
    result = mend(truth, missing, sfreq, kind, estimate="mean")
    assert list(result.summary["channels"][0]["methods"]) == ["beats"]
    assert error(result, truth, missing) < 0.25


def test_the_summary_lists_each_restored_beat_and_warns():
    _, beats, _, result = usual("ecg")
    times, confidences = listed(result)
    hidden = [beat for beat in beats if any(start <= beat < stop for start, stop in GAPS)]
    np.testing.assert_allclose(times, hidden, atol=0.025)
    assert confidences.min() > 0.9
    assert any("not for diagnosis" in note for note in result.summary["notes"])


@pytest.mark.parametrize("seed", range(3))
def test_the_self_check_shows_that_beats_halve_the_error_of_a_line(seed):
    truth, _, missing, result = usual("ecg")
    result = mend(truth, missing, seed=seed) if seed else result
    errors = result.summary["checks"][0]["errors"]
    assert errors["beats"] < errors["linear"] / 2


@pytest.mark.parametrize("kind", ["ecg", "ppg"])
def test_unit_offset_and_polarity_do_not_matter(kind):
    truth, _, missing, plain = usual(kind)
    other = mend(5 - 1e-3 * truth, missing, kind=kind)
    np.testing.assert_allclose(1e3 * (5 - other.data), plain.data, atol=1e-3)
    np.testing.assert_allclose(1e3 * other.std, plain.std, atol=1e-3)


@pytest.mark.parametrize("estimate", ["mean", "mode"])
def test_a_fill_joins_a_wandering_baseline_without_a_step_and_reaches_both_ends(estimate):
    beats, _ = heart("ppg", 30, 100)
    truth = beats + np.sin(np.arange(3000) / 300)
    missing = during(truth, 100, (0, 1), *GAPS, (29, 30))
    result = mend(truth, missing, kind="ppg", estimate=estimate, min_confidence=0)
    edges = np.diff(missing)
    # A jump does not show if it is less than the pulse's usual change from sample to sample.
    assert np.abs(np.diff(result.data - truth)[edges]).max() < np.diff(beats).std()
    assert np.mean((result.data - truth)[missing] ** 2) < 0.2 * beats.var()


def test_in_a_long_gap_the_mean_fades_but_the_mode_and_a_draw_keep_their_height():
    truth, _ = heart("ecg", 100, 100)
    missing = during(truth, 100, (50, 100))
    mean, mode = (mend(truth, missing, max_gap=np.inf, estimate=each) for each in ("mean", "mode"))
    one, two = mode.draws(2)
    assert np.ptp(mean.data[-1000:]) < 0.5 * np.ptp(truth)
    for sharp in (mode, one):
        assert np.ptp(sharp.data[-1000:]) == pytest.approx(np.ptp(truth), rel=0.25)
    assert np.abs(one.data - two.data).max() > 0.5
    confidences = listed(mode)[1]
    assert confidences[0] > 0.9 > 0.4 > confidences[-1]


@pytest.mark.parametrize("kinds", [["ecg", "ppg"], ["ppg", "ecg"]])
def test_the_other_kind_of_signal_gives_the_times_beyond_max_gap(kinds):
    # The heart slows inside the gap, which only the other signal shows.
    truth = np.array([heart(kind, 60, 100, slow=range(31, 39))[0] for kind in kinds])
    missing = during(truth, 100, (22, 40)) & [[True], [False]]
    helped = mend(truth, missing, kind=kinds)
    assert np.array_equal(helped.filled, missing)
    assert np.mean((helped.data - truth)[missing] ** 2) < 0.25 * truth[0].var()


def test_a_gap_beyond_max_gap_stays_missing_with_its_reason():
    truth, _ = heart("ecg", 40, 100)
    result = mend(truth, during(truth, 100, (5, 7), (15, 26)))
    assert np.array_equal(np.isnan(result.data), during(truth, 100, (15, 26)))
    assert "max_gap (10 s)" in result.summary["channels"][0]["left"][0]["reason"]
    assert listed(result)[0].max() < 7


@pytest.mark.parametrize(("kind", "length"), [("ecg", 3000), ("ppg", 3000), ("ecg", 60)])
def test_without_beats_a_simpler_method_takes_over_and_says_so(kind, length):
    noise = np.random.default_rng(0).normal(size=length).cumsum()
    result = mend(noise, np.arange(length) % 500 // 20 == 1, kind=kind, min_confidence=0)
    assert np.isfinite(result.data).all()
    assert "beats" not in result.summary["channels"][0]["methods"]
    assert not len(listed(result)[0])
    assert any("No beat or pulse could be followed" in note for note in result.summary["notes"])


def test_a_pause_of_the_heart_is_kept_but_an_exactly_constant_stretch_is_a_listed_fault():
    signal, _ = heart("ecg", 30, 100)
    signal[500:900] = 0.005 * np.random.default_rng(0).normal(size=400)
    signal[2000:2200] = signal[2000]
    result = jaxfill.repair(signal, 100, kind="ecg")
    assert np.array_equal(result.filled, during(signal, 100, (20, 22)))
    assert result.summary["channels"][0]["found"] == [{"onset": 20, "duration": 2, "cause": "held"}]


def test_a_gap_across_two_chunks_is_filled_as_well_and_its_beats_are_listed_once(monkeypatch):
    truth, beats = heart("ecg", 60, 100)
    missing = during(truth, 100, (26, 34))
    monkeypatch.setattr("jaxfill.core.blocks.VALUES_AT_ONCE", 3000)
    result = mend(truth, missing)
    np.testing.assert_allclose(listed(result)[0], beats[(beats > 26) & (beats < 34)], atol=0.025)
    assert error(result, truth, missing) < 0.3


def test_beats_refuses_eeg(eeg):
    with pytest.raises(jaxfill.InputError, match="heart signals, not eeg"):
        jaxfill.repair(eeg.data, eeg.sfreq, ch_names=eeg.ch_names, bads=["Cz"], method="beats")


def model_of(sure):
    """Beats every 50 samples, of which those from 370 to 630 are hidden."""
    intervals, time = np.arange(30, 78), np.arange(1100)
    ratios = np.where(time % 50 == 20, 8.0, -8.0) * (np.abs(time - 500) > 130) * (time < 1000)
    lattice = hsmm.Lattice(np.ones(len(time), bool), intervals, spans.as_spans(sure))
    transitions = np.tile(-0.5 * ((intervals - 50) / 1.5) ** 2, (48, 1))
    scores = np.tile(ratios[lattice.times, None] / 2, 48).astype(np.float32)
    return hsmm.Model(lattice, scores, scores, transitions)


def test_viterbi_and_forward_backward_find_beats_that_are_hidden():
    model = model_of([])
    np.testing.assert_array_equal(model.best_path(range(960, 1000)), np.arange(-30, 1000, 50))
    marginals = hsmm.Chain(model).marginals()
    assert marginals[320] == pytest.approx(1, abs=0.02)
    assert marginals[510:530].sum() == pytest.approx(1, abs=0.02)
    assert marginals[520] < 0.4


def test_sure_intervals_leave_the_posterior_as_it_is():
    models = model_of([]), model_of([[70, 120], [120, 170], [220, 270], [720, 770]])
    np.testing.assert_array_equal(*(model.best_path(range(960, 1000)) for model in models))
    free, pinned = map(hsmm.Chain, models)
    np.testing.assert_allclose(pinned.marginals(), free.marginals(), atol=1e-3)
    paths = pinned.paths(340, 670, 2000, np.random.default_rng(0))
    assert np.mean(np.any(paths == 520, axis=1)) == pytest.approx(free.marginals()[520], abs=0.03)


def test_drifting_noise_has_no_beats():
    walks = np.random.default_rng(1).normal(size=(8, 1, 3000)).cumsum(axis=2)
    assert not any(find_beats(walk, 100, "ecg", ()) for walk in walks)


def test_a_heart_signal_needs_no_backend_of_jax(tmp_path):
    """Starting CUDA would cost seconds, and most of the card's memory."""
    signal = np.array([heart(kind, 40, 100)[0] for kind in ("ecg", "ppg")])
    np.save(tmp_path / "in.npy", np.where(during(signal, 100, *GAPS), np.nan, signal))
    script = """
import numpy as np, jaxfill
from jaxfill.engine.fill import chunks
from jaxfill.methods.beats import Beats

signal, options = np.load("in.npy"), {"sfreq": 100, "kind": ["ecg", "ppg"]}
result = jaxfill.repair(signal, detect="artifacts", **options)
assert result.draws(1)[0].beats.restored.any()
jaxfill.fit(signal, **options).save("model")
assert jaxfill.repair(signal, method="model").filled.any()
assert chunks.is_worth_workers(Beats(), [100_000] * 20)
"""
    absent = os.environ | {"JAX_PLATFORMS": "absent"}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=absent, check=True)


def test_breathing_is_carried_across_lost_beats():
    truth = np.sin(2 * np.pi * 0.23 * np.arange(60))
    lost = np.abs(np.arange(60) - 30) < 4
    mean, _ = beat_series.smoothed(truth, np.where(lost, np.inf, 1e-3))
    np.testing.assert_allclose(mean[lost], truth[lost], atol=0.35)


@pytest.mark.parametrize("length", [1000, 20_000, 60_000])
def test_the_robust_std_of_a_periodic_signal_sees_all_of_its_phases(length):
    hum = np.sin(2 * np.pi * np.arange(length) / 5)
    assert smoothing.robust_std(hum) == pytest.approx(1.48 * np.sin(4 * np.pi / 5))


def test_drawn_times_have_the_variance_of_the_posterior():
    truth, _, missing, _ = usual("ecg")
    posterior = find_beats(np.where(missing, np.nan, truth)[None], 100, "ecg", ()).posterior
    sure = np.tile([0, 1, 0], (len(posterior.count_probabilities), 1))
    posterior, rng = posterior._replace(count_probabilities=sure), np.random.default_rng(0)
    variances = np.var([posterior.draw(rng) for _ in range(4000)], axis=0)
    lost = np.delete(variances, posterior.anchors)
    np.testing.assert_allclose(lost, posterior.covariance.diagonal(), rtol=0.15)
