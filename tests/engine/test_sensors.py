"""MEG, fNIRS and averages. The helmet and its sources are simulated unless a test needs data."""

import mne
import numpy as np
import pytest
from mne.io.constants import FIFF
from scipy import signal
from support import as_raw

import jaxfill


def error(fill, truth):
    return np.var(fill - truth) / np.var(truth)


@pytest.fixture(scope="module")
def helmet():
    """Sixty magnetometers over twenty current dipoles, and a reference sensor. No head shape."""
    rng = np.random.default_rng(0)
    height, turn = np.linspace(0.05, 0.99, 60), 2.4 * np.arange(60)
    outward = np.c_[np.sqrt(1 - height**2)[:, None] * np.c_[np.cos(turn), np.sin(turn)], height]
    info = mne.create_info([*(f"M{n}" for n in range(60)), "Ref"], 100, ["mag"] * 60 + ["ref_meg"])
    for sensor, normal in zip(info["chs"], [*outward, outward[-1]], strict=True):
        sensor["loc"] = np.r_[0.11 * normal, np.linalg.svd(normal[None])[2][1:].ravel(), normal]
        sensor["coil_type"], sensor["cal"] = FIFF.FIFFV_COIL_POINT_MAGNETOMETER, 2.0**-30
    away = 0.11 * outward[:, None] - 0.05 * outward[::3]
    gains = np.sum(np.cross(rng.normal(size=(20, 3)), away) * outward[:, None], axis=2)
    gains /= np.linalg.norm(away, axis=2) ** 3
    data = gains @ signal.lfilter([1], [1, -0.8], rng.normal(size=(20, 2000)))
    data = np.vstack([data / data.std(), np.zeros(2000)]) + 0.1 * rng.normal(size=(61, 2000))
    return mne.io.RawArray(1e-13 * data, info)


def test_a_dead_magnetometer_is_filled_with_true_error_bars_and_a_reference_is_left(helmet):
    result = jaxfill.repair(helmet, bads=["M30", "Ref"], estimate="mean")
    truth, fill = helmet.get_data()[30], result.data[30]
    assert error(fill, truth) < 0.1
    assert 0.8 < np.mean(np.abs(fill - truth) < 1.645 * result.std[30]) < 0.999
    assert result.to_mne().info["bads"] == ["Ref"] and result.rank == {"mag": 59}
    assert not jaxfill.repair(helmet, detect="artifacts").filled.any()


def test_a_fill_lacks_what_an_applied_projector_has_taken_out(helmet):
    raw = helmet.copy()
    raw.add_proj(mne.compute_proj_raw(raw, n_mag=2)).apply_proj()
    out = jaxfill.repair(raw, bads="M30", estimate="mean").to_mne()
    assert error(out.get_data("M30"), raw.get_data("M30")) < 0.1
    assert out.info["projs"] == raw.info["projs"]


def test_a_stored_model_fills_a_sensor_that_it_never_saw(helmet, tmp_path):
    jaxfill.fit(helmet, bads="M30").save(tmp_path / "model")
    result = jaxfill.repair(helmet, bads=["M30", "M9"], method=tmp_path / "model", estimate="mean")
    assert error(result.data[[9, 30]], helmet.get_data()[[9, 30]]) < 0.1


def test_compensation_survives_saving(helmet, tmp_path):
    raw = helmet.copy()
    names = {"row_names": raw.ch_names[:60], "col_names": ["Ref"]}
    matrix = {"nrow": 60, "ncol": 1, **names, "data": np.full((60, 1), 0.5)}
    factors = {"rowcals": np.full(60, 4.0), "colcals": np.ones(1), "save_calibrated": False}
    raw.info["comps"].append({"ctfkind": 0x47314252, "kind": 1, "data": matrix, **factors})
    jaxfill.repair(raw, method="linear").save(tmp_path / "a_raw.fif")
    np.testing.assert_array_equal(
        mne.io.read_info(tmp_path / "a_raw.fif")["comps"][0]["data"]["data"], 0.5
    )


def test_what_is_meant_for_eeg_leaves_meg_alone(helmet, eeg):
    raw = as_raw(eeg).resample(100).crop(0, 19.99).add_channels([helmet], force_update_info=True)
    result = jaxfill.repair(raw, bads=["Cz", "M30"], kind="eeg", method="spline")
    assert result.to_mne().info["bads"] == ["M30"]
    assert jaxfill.repair(raw, kind="mag").rank["eeg"] == 32


def averages(eeg):
    raw = as_raw(eeg)
    raw.info["bads"] = ["Cz"]
    return [
        mne.EvokedArray(part.copy(), raw.info, -0.5, name, nave, baseline=(None, 0))
        for part, name, nave in zip(np.split(eeg.data[:, :960], 2, 1), "ab", (40, 9), strict=True)
    ]


def test_an_average_comes_back_as_one_with_the_mean_and_its_baseline(eeg):
    evoked = averages(eeg)[0]
    result = jaxfill.repair(evoked)
    out = result.to_mne()
    assert (out.nave, out.tmin, out.info["bads"], evoked.info["bads"]) == (40, -0.5, [], ["Cz"])
    np.testing.assert_array_equal(out.data, jaxfill.repair(evoked, estimate="mean").data)
    assert error(out.get_data("Cz"), evoked.get_data("Cz")) < 0.3
    assert abs(out.get_data("Cz")[0, :81].mean()) < 1e-15
    assert jaxfill.repair(out, bads="C3").rank == {"eeg": 30}


def test_a_gap_that_is_left_in_an_average_makes_its_channel_bad(eeg):
    evoked, mask = averages(eeg)[0], np.zeros((32, 480), bool)
    mask[:, 100:400] = True
    assert jaxfill.repair(evoked, mask=mask).to_mne().info["bads"] == evoked.ch_names


def test_a_file_of_averages_is_saved_as_one(eeg, tmp_path):
    mne.write_evokeds(tmp_path / "a-ave.fif", averages(eeg))
    jaxfill.repair(tmp_path / "a-ave.fif").save(tmp_path / "b-ave.fif")
    pairs = zip(*(mne.read_evokeds(tmp_path / f"{n}-ave.fif") for n in "ab"), strict=True)
    for before, after in pairs:
        assert (after.comment, after.nave, after.info["bads"]) == (before.comment, before.nave, [])
        assert (after.data != before.data).any(axis=1).tolist() == [n == "Cz" for n in eeg.ch_names]
    assert jaxfill.repair(tmp_path / "b-ave.fif").rank == {"eeg": 31}


@pytest.mark.parametrize("form", ["intensity", "density", "haemoglobin"])
def test_a_pair_of_optodes_is_filled_no_worse_than_by_mne(data_dir, form):
    raw = mne.io.read_raw_snirf(data_dir / "sensors/nirs.snirf", preload=True)
    raw = raw if form == "intensity" else mne.preprocessing.nirs.optical_density(raw)
    raw = mne.preprocessing.nirs.beer_lambert_law(raw) if form == "haemoglobin" else raw
    assert not jaxfill.repair(raw, detect="artifacts").filled.any()
    raw.info["bads"] = bads = [name for name in raw.ch_names if name.startswith("S1_D2 ")]
    ours = jaxfill.repair(raw, estimate="mean", min_confidence=0).to_mne()
    fills = [each.get_data(bads) for each in (raw, ours, raw.copy().interpolate_bads())]
    if form == "intensity":  # only the relative change counts
        fills = [np.log(fill) for fill in fills]
    truth, own, theirs = fills
    assert not ours.info["bads"]
    assert sum(map(error, own, truth)) < sum(map(error, theirs, truth))
