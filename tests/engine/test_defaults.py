"""What a repair of EEG does unless it is told otherwise: it draws, and leaves poor fills."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import signal
from support import as_raw, blackouts, by_default, channel, dead, during, repair, scattered

import jaxfill
from jaxfill.data_pipelines.simulated import simulate_eeg
from jaxfill.evaluation.metrics import coverage, nmse


def decibels(data, sfreq, low, high):
    hertz, density = signal.welch(data, sfreq, nperseg=round(sfreq))
    return 10 * np.log10(density[..., (hertz >= low) & (hertz < high)].mean(axis=-1))


def codes(result):
    return [note["code"] for note in result.summary["coded_notes"]]


@pytest.fixture(scope="module")
def model(eeg):
    return jaxfill.fit(eeg.data, eeg.sfreq, ch_names=eeg.ch_names)


@pytest.fixture(scope="module")
def drawn(eeg):
    return by_default(eeg, dead(eeg, "T7", "P4"))


def test_the_default_is_a_draw_with_the_trust_of_the_mean(eeg, drawn):
    missing = dead(eeg, "T7", "P4")
    mean = by_default(eeg, missing, estimate="mean")
    assert drawn.summary["settings"]["estimate"] == {"eeg": "sample"}
    assert drawn.gaps.equals(mean.gaps)
    assert nmse(mean.data, eeg.data, missing) < nmse(drawn.data, eeg.data, missing)
    assert np.all(drawn.std[missing] > mean.std[missing])
    assert 0.85 < coverage(drawn.data, drawn.std, eeg.data, missing) < 0.98
    np.testing.assert_array_equal(by_default(eeg, missing).data, drawn.data)
    assert by_default(eeg, missing, method="spline").summary["settings"]["estimate"] == {
        "eeg": "mean"
    }


def test_the_self_check_finds_the_mean_short_of_power(drawn):
    (check,) = drawn.summary["checks"]
    mean, draw = (check["band_power"][name] for name in ("gaussian", "its draw"))
    assert mean["bias"] < 0
    assert abs(draw["bias"]) < abs(mean["bias"])


@pytest.mark.parametrize("damage", ["dead", "known to a model", "long span"])
def test_the_noise_follows_each_band_of_the_other_channels(eeg, model, damage):
    """After 15 s, the slow waves grow threefold and the fast ones fall to a quarter."""
    slow = signal.sosfiltfilt(signal.butter(6, 8, fs=eeg.sfreq, output="sos"), eeg.data)
    data = np.where(during(slow, eeg.sfreq, (15, 30)), 3 * slow + (eeg.data - slow) / 4, eeg.data)
    missing = dead(eeg, "T7") & during(
        data, eeg.sfreq, (9, 21) if damage == "long span" else (0, 30)
    )
    options = {"method": model if damage == "known to a model" else "auto", "max_gap": math.inf}
    mean, row = by_default(eeg, missing, data, estimate="mean", **options), eeg.ch_names.index("T7")
    noise = np.array([(draw.data - mean.data)[row] for draw in mean.draws(6)])
    for low, high, change in ((1, 5, 9.5), (16, 40, -12)):
        before, after = (decibels(noise[:, at : at + 640], 160, low, high) for at in (1480, 2680))
        assert np.mean(after - before) == pytest.approx(change, abs=3)


def test_a_draw_joins_the_samples_beside_it(eeg):
    missing = scattered(eeg.data.shape, count=150)
    data = signal.sosfiltfilt(signal.butter(4, 20, fs=eeg.sfreq, output="sos"), eeg.data)
    edges = np.diff(missing)
    fill = by_default(eeg, missing, data, min_confidence=0).data
    assert np.diff(fill)[edges].std() < 1.3 * np.diff(data)[edges].std()


def test_on_real_eeg_the_draw_biases_neither_power_nor_coherence(data_dir):
    shifts = {"sample": [], "mean": []}
    for person in range(1, 5):
        recording = jaxfill.read(data_dir / f"eegmmidb/S00{person}/S00{person}R11.edf")
        names, truth = recording.ch_names[::3], recording.get_data()[::3, :9600]
        rows = np.arange(person, len(names) - 1, 6)

        def measured(data, rows=rows):
            coherence = signal.coherence(data[rows], data[rows + 1], 160, nperseg=160)[1]
            return np.c_[decibels(data[rows], 160, 8, 30), coherence[:, 8:30].mean(axis=1)]

        for estimate, own in shifts.items():
            options = {"bads": [names[row] for row in rows], "estimate": estimate}
            fill = jaxfill.repair(truth, 160, ch_names=names, min_confidence=0, **options).data
            own.extend(measured(fill) - measured(truth))
    draw, mean = (np.mean(own, axis=0) for own in shifts.values())
    assert np.all(np.abs(draw) < np.abs(mean) / 2)


@pytest.fixture(scope="module")
def unrelated(eeg):
    """Cz shares nothing with the others. It loses a packet and two seconds, and so does Pz."""
    data = eeg.data.copy()
    data[eeg.ch_names.index("Cz")] = 2e-5 * np.random.default_rng(0).normal(size=data.shape[1])
    missing = dead(eeg, "Cz", "Pz") & during(data, eeg.sfreq, (5, 5.125), (20, 22))
    return replace(eeg, data=data), missing


def outcomes(result):
    return "".join(result.gaps.sort_values(["channel", "onset"]).outcome.str[0])


def test_a_poor_fill_is_left_unless_it_is_as_brief_as_a_packet(unrelated):
    eeg, missing = unrelated
    raw = as_raw(eeg)
    result = jaxfill.repair(raw, mask=missing)
    assert outcomes(result) == "flff"
    assert "min_confidence=0" in result.gaps.query("outcome == 'left'").reason.item()
    left = missing & ~result.filled
    np.testing.assert_array_equal(np.isnan(result.data), left)
    np.testing.assert_array_equal(np.isnan(result.std), left)
    assert channel(result, "Cz")["methods"] == {"gaussian": 0.125}
    np.testing.assert_array_equal(result.to_mne().get_data()[left], eeg.data[left])
    assert list(result.to_mne().annotations.description) == ["BAD_jaxfill missing"]
    assert outcomes(result.draws(1)[0]) == "flff"


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"min_confidence": 0}, "ffff"),
        ({"max_gap": math.inf}, "ffff"),
        ({"method": "gaussian"}, "ffff"),
        ({"max_gap": 5}, "flff"),
        ({"min_confidence": 0.3, "max_gap": math.inf}, "llff"),
    ],
    ids=str,
)
def test_the_floor_of_trust_gives_way_to_the_user(unrelated, options, expected):
    assert outcomes(by_default(*unrelated, **options)) == expected


def test_a_fitted_model_has_the_floor_and_a_pipeline_warns_instead(unrelated):
    eeg, missing = unrelated
    step = jaxfill.Repairer(eeg.sfreq, ch_names=eeg.ch_names).fit(eeg.data.T)
    assert outcomes(by_default(eeg, missing, method=step.model_)) == "flff"
    with pytest.warns(UserWarning, match="The fill of .*Cz.* explains little"):
        whole = step.transform(np.where(missing, np.nan, eeg.data).T).T
    np.testing.assert_array_equal(whole, repair(eeg, missing, method=step.model_).data)


def test_a_loss_of_every_channel_is_filled_only_if_it_is_brief(eeg):
    brief, long = blackouts(eeg.data.shape, 20, 800), during(eeg.data, eeg.sfreq, (10, 10.25))
    result = by_default(eeg, brief | long | dead(eeg, "Cz"))
    np.testing.assert_array_equal(np.isnan(result.data), long)
    assert all("max_gap" in reason for reason in result.gaps.query("outcome == 'left'").reason)
    assert by_default(eeg, long, min_confidence=0, max_gap=1).filled[long].all()
    assert by_default(eeg, long, method="linear").filled[long].all()


def test_a_dead_contact_is_left_unless_it_has_a_history(data_dir):
    with np.load(data_dir / "ieeg/grid.npz") as file:
        data, places = file["Y"].T.astype(float), file["R"] / 1000
    earlier, later = np.array_split(data, 2, axis=1)
    later[20] = np.nan
    run = partial(jaxfill.repair, later, 256, kind="ieeg", positions=places)
    assert "history" in run().gaps.query("outcome == 'left'").reason.item()
    assert run(history=earlier).filled[20].all()


def test_a_channel_against_the_other_ear_is_not_taken_for_a_mirror_image():
    eeg = simulate_eeg(30, ch_names=("C3", "F4", "C4", "O2", "M1", "M2"))
    ears = eeg.data[4:] + eeg.data.std() * np.random.default_rng(0).normal(size=(2, 4800))
    data, names = eeg.data[:4] - ears[[1, 0, 0, 0]], ["C3-M2", "F4-M1", "C4-M1", "O2-M1"]
    run = partial(jaxfill.repair, data, 160, ch_names=names, bads="C3-M2")
    assert not run().filled.any()
    forced = run(min_confidence=0, estimate="mean")
    assert nmse(forced.data, data, forced.filled) < 1.1


def test_a_model_of_the_average_reference_fills_no_flat_line(eeg):
    model = jaxfill.fit(as_raw(eeg).set_eeg_reference())
    raw = as_raw(eeg)
    raw.info["bads"] = ["Cz"]
    result = jaxfill.repair(raw.set_eeg_reference(), method=model)
    np.testing.assert_array_equal(result.data, jaxfill.repair(raw).data)
    assert "refitted" in codes(result)
    whole = jaxfill.repair(as_raw(eeg).set_eeg_reference(), bads="Cz", method=model)
    assert "refitted" not in codes(whole)


def test_a_second_repair_learns_nothing_from_the_first(eeg):
    missing = dead(eeg, "Cz", "P3") | (dead(eeg, "F4") & during(eeg.data, eeg.sfreq, (4, 9)))
    once = jaxfill.repair(as_raw(eeg), mask=missing).to_mne()
    scrambled = once.copy().apply_function(
        lambda x: np.where(missing, x[::-1, ::-1], x), channel_wise=False
    )
    twice, other = (jaxfill.repair(raw, bads="C3") for raw in (once, scrambled))
    np.testing.assert_array_equal(twice.get_channel("C3"), other.get_channel("C3"))
    np.testing.assert_array_equal(twice.data[missing], once.get_data()[missing])
    np.testing.assert_array_equal(twice.filled, missing | dead(eeg, "C3"))
    np.testing.assert_array_equal(np.isnan(twice.std), missing)
    assert twice.rank == {"eeg": 29}
    assert twice.gaps.channel.tolist() == ["C3"]
    assert jaxfill.repair(once, bads="Cz").gaps.outcome.tolist() == ["filled"]


@pytest.mark.parametrize("method", ["spline", "neighbours"])
def test_interpolation_in_space_keeps_each_channel_s_offset_and_drift(eeg, method):
    rng, missing = np.random.default_rng(0), scattered(eeg.data.shape)
    drift = 1e-2 * rng.normal(size=(32, 1)) + 1e-3 * rng.normal(size=(32, 1)) * np.linspace(
        0, 1, 4800
    )
    plain = repair(eeg, missing, method=method).data
    shifted = repair(eeg, missing, eeg.data + drift, method=method).data - drift
    assert nmse(shifted, eeg.data, missing) < 1.2 * nmse(plain, eeg.data, missing)
