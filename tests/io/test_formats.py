"""What holds for every format: a conversion, then a repair in that format, then a reading."""

import errno
import json
import shutil
from dataclasses import replace
from datetime import datetime

import mne
import numpy as np
import pytest
from support import as_raw

import jaxfill
from jaxfill.cli import main
from jaxfill.io import atomic, formats

SUFFIXES = list(formats.FORMATS)
WITH_EVENTS = [".edf", ".bdf", ".vhdr", ".set", ".fif", ".nwb", ".hea", ".npz"]
START = datetime.fromisoformat("2021-03-04T05:06:07.250000+00:00")


@pytest.fixture(scope="module")
def raw(eeg):
    short = as_raw(eeg).crop(tmax=6, include_tmax=False).set_meas_date(START)
    return short.set_annotations(mne.Annotations([1.5], [0.5], ["Stimulus/go, now"]))


def convert(raw, path):
    return jaxfill.repair(raw, method="linear", detect="marked").save(path)


def gap(recording):
    missing = np.zeros(recording.shape, bool)
    missing[3, 200:260] = True
    return missing


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_conversion_is_exact_or_reports_its_rounding(raw, tmp_path, suffix):
    notes = " ".join(convert(raw, tmp_path / f"one{suffix}"))
    back = jaxfill.read(tmp_path / f"one{suffix}", sfreq=160)
    error = np.abs(back.get_data() - raw.get_data()).max(axis=1) / raw.get_data().std(axis=1)
    assert back.sfreq == pytest.approx(160)
    assert error.max() < (2e-4 if "rounded" in notes else 1e-15)
    assert back.ch_names == raw.ch_names or suffix == ".npy"
    if suffix in WITH_EVENTS:
        assert [(e.onset, e.duration, e.description) for e in back.events] == [
            (1.5, 0.5, "Stimulus/go, now")
        ]
    if suffix in WITH_EVENTS and suffix != ".set":
        assert back.start_time.replace(tzinfo=START.tzinfo) == START


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_in_the_same_format_only_the_fill_changes(raw, tmp_path, suffix):
    source, out = tmp_path / f"one{suffix}", tmp_path / f"two{suffix}"
    convert(raw, source)
    stored = {path: path.read_bytes() for path in tmp_path.iterdir()}
    before = jaxfill.read(source, sfreq=160)
    result = jaxfill.repair(before, mask=gap(before), method="linear")
    result.save(out, masks=True)
    after = jaxfill.read(out, sfreq=160)
    np.testing.assert_array_equal(after.get_data()[~gap(before)], before.get_data()[~gap(before)])
    np.testing.assert_allclose(after.get_data(), result.data, atol=1e-3 * result.data.std())
    assert (after.channels, after.start_time) == (before.channels, before.start_time)
    assert set(before.events) <= set(after.events)
    marks = [(e.onset, e.duration) for e in after.events if e.description == "~jaxfill filled"]
    np.testing.assert_allclose(
        marks, [(1.25, 0.375)] * formats.FORMATS[suffix].has_marks, atol=1e-6
    )
    assert np.array_equal(np.load(tmp_path / "two_masks.npz")["filled"], gap(before))
    assert stored == {path: path.read_bytes() for path in stored}


@pytest.mark.parametrize("suffix", [".edf", ".bdf", ".vhdr", ".set", ".fif"])
def test_mne_keeps_what_was_filled_and_drops_what_was_left(raw, tmp_path, suffix):
    convert(raw, tmp_path / f"one{suffix}")
    missing = gap(jaxfill.read(tmp_path / f"one{suffix}"))
    missing[:, 660:700] = True
    result = jaxfill.repair(tmp_path / f"one{suffix}", mask=missing, method="linear", max_gap=0.1)
    result.save(tmp_path / f"two{suffix}")
    epochs = mne.make_fixed_length_epochs(
        mne.io.read_raw(tmp_path / f"two{suffix}"), 1.0, preload=True
    )
    assert epochs.selection.tolist() == [0, 1, 2, 3, 5]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_what_stays_missing_is_found_again(raw, tmp_path, suffix):
    missing = np.zeros((32, 960), bool)
    missing[:, 660:700] = True
    jaxfill.repair(raw, mask=missing, max_gap=0.1).save(tmp_path / f"one{suffix}")
    again = jaxfill.repair(tmp_path / f"one{suffix}", 160, method="linear", detect="marked")
    assert np.array_equal(again.filled, missing)


@pytest.mark.parametrize(
    "suffix", [".edf", ".bdf", ".vhdr", ".set", ".fif", ".nwb", ".hea", ".npz"]
)
def test_a_boundary_survives_and_no_fill_reaches_across_it(tmp_path, suffix):
    parts = [
        mne.io.RawArray(
            1e-6 * (level + np.arange(100.0) % 7)[None], mne.create_info(["Cz"], 100, "eeg")
        )
        for level in (0, 900)
    ]
    convert(mne.concatenate_raws(parts), tmp_path / f"one{suffix}")
    missing = (np.abs(np.arange(200) - 100) < 10)[None]
    result = jaxfill.repair(tmp_path / f"one{suffix}", mask=missing, method="linear")
    assert result.data[0, :100].max() < 10e-6 < 890e-6 < result.data[0, 100:].min()


@pytest.mark.parametrize("suffix", [".fif", ".set", ".npz", ".npy"])
def test_epochs_stay_epochs(raw, tmp_path, suffix):
    epochs = mne.make_fixed_length_epochs(raw, 1.0, preload=True)
    convert(epochs, tmp_path / f"one{suffix}")
    before = jaxfill.read(tmp_path / f"one{suffix}", 160)
    missing = np.zeros((6, 32, 160), bool)
    missing[2, 5, 30:50] = True
    result = jaxfill.repair(before, mask=missing, method="linear")
    result.save(tmp_path / f"two{suffix}", masks=True)
    after = jaxfill.repair(tmp_path / f"two{suffix}", 160, method="linear")
    np.testing.assert_allclose(after.data, result.data, rtol=1e-6)
    np.testing.assert_allclose(after.data[~missing], epochs.get_data()[~missing], rtol=1e-6)
    assert np.array_equal(np.load(tmp_path / "two_masks.npz")["filled"], missing)
    with pytest.raises(jaxfill.InputError, match="Epochs cannot be saved"):
        result.save(tmp_path / "two.edf")


@pytest.mark.parametrize("suffix", [".edf", ".bdf"])
def test_several_rates_survive_a_conversion(data_dir, tmp_path, suffix):
    source = jaxfill.read(data_dir / "formats/wfdb/mixed_rates/mixedsignals.hea")
    result = jaxfill.repair(source, method="linear")
    result.save(tmp_path / f"out{suffix}", masks=True)
    back, masks = jaxfill.read(tmp_path / f"out{suffix}"), np.load(tmp_path / "out_masks.npz")
    for index, (old, new) in enumerate(zip(source.channels, back.channels, strict=True)):
        assert new.sfreq == pytest.approx(old.sfreq, rel=1e-5)
        values = result.get_channel(old.name)
        miss = back.get_channel(old.name)[: len(values)] - values
        assert np.nanmax(np.abs(miss)) < 1e-3 * np.nanstd(values)
        assert masks[f"filled_{index}"].shape == values.shape
    with pytest.raises(jaxfill.InputError, match="different rates"):
        result.save(tmp_path / "out.fif")


def test_the_masks_hold_the_error_bars(raw, tmp_path):
    result = jaxfill.repair(raw, bads=["Cz"])
    result.save(tmp_path / "out.fif", masks=True)
    masks = np.load(tmp_path / "out_masks.npz")
    assert (masks["format_version"], masks["ch_names"].tolist()) == (1, raw.ch_names)
    np.testing.assert_allclose(masks["std"], result.std, rtol=1e-6)
    result.save(tmp_path / "out.fif", overwrite=True)
    assert not (tmp_path / "out_masks.npz").exists()


@pytest.mark.parametrize("suffix", [".vhdr", ".hea", ".edf"])
def test_a_full_disk_leaves_an_earlier_output_whole_and_nothing_else(
    raw, tmp_path, monkeypatch, suffix
):
    convert(raw, tmp_path / f"out{suffix}")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(atomic.os, "fsync", full)
    with pytest.raises(jaxfill.InputError, match="No space left"):
        jaxfill.repair(raw, bads=["Cz"], method="spline").save(
            tmp_path / f"out{suffix}", overwrite=True, masks=True
        )
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


@pytest.mark.parametrize("suffix", [".vhdr", ".hea"])
def test_a_header_appears_only_after_its_other_files(raw, tmp_path, monkeypatch, suffix):
    moved, replace_file = [], type(tmp_path).replace
    monkeypatch.setattr(
        type(tmp_path), "replace", lambda a, b: moved.append(b) or replace_file(a, b)
    )
    convert(raw, tmp_path / f"out{suffix}")
    assert moved[-1].suffix == suffix
    assert len(moved) == 3


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("content", [b"", b"not a recording\n", bytes(range(256)) * 9])
def test_a_file_of_nonsense_is_refused_by_name(tmp_path, suffix, content):
    (tmp_path / f"junk{suffix}").write_bytes(content)
    with pytest.raises(jaxfill.InputError, match=r"Cannot read junk\."):
        jaxfill.read(tmp_path / f"junk{suffix}", 100)


@pytest.mark.parametrize("suffix", [".vhdr", ".set", ".edf", ".hea"])
def test_a_link_is_read_beside_its_other_links(raw, tmp_path, suffix):
    (tmp_path / "store").mkdir()
    convert(raw, tmp_path / f"one{suffix}")
    for number, path in enumerate(tmp_path.glob("one.*")):
        path.symlink_to(shutil.move(path, tmp_path / "store" / f"{number}{path.suffix}"))
    assert jaxfill.read(tmp_path / f"one{suffix}").shape == (32, 960)


@pytest.mark.parametrize("unit", [1, 100, 1000])
def test_positions_in_any_unit_give_the_same_fill(raw, unit):
    places = raw.get_montage().get_positions()["ch_pos"]
    fills = [
        jaxfill.repair(
            raw, bads=["Cz"], positions={name: factor * at for name, at in places.items()}
        ).data
        for factor in (1, unit)
    ]
    np.testing.assert_allclose(*fills, atol=1e-9)


SHARED = {
    "bdf/biosemi.bdf": "",
    "edf/high_density.edf": "",
    "brainvision/test.vhdr": "",
    "fif/sample_raw.fif": "",
    "fif/sample-epo.fif": "",
    "bids/sub-01/ses-eeg/eeg/sub-01_ses-eeg_task-rest_eeg.vhdr": "",
    "ecog_edf/sub-pat01_ses-test_acq-ecog_ieeg.edf": "",
    "nwb/ten_samples.nwb": "",
    "nwb/old_schema.nwb": "",
    "wfdb/a103l.hea": "",
    "wfdb/mimic_perform_af_019.hea": "--method linear",  # twenty minutes of beats take long
    "tables/bidmc_01_Signals.csv": "",
    "tables/muse.csv": "",
    "tables/openbci_v6.txt": "",
    "tables/opensignals_ecg.txt": "",
    "tables/ppg_millisecond_timer.csv": "--kind ppg",
    "tables/empatica/BVP.csv": "",
    "../eeglab/eeglab_data.set": "",
    "../ieeg/CH003.npz": "--kind ieeg",
}


@pytest.mark.parametrize("name", SHARED)
def test_a_real_file_is_repaired_and_its_observed_samples_read_back_equal(
    data_dir, tmp_path, capsys, name
):
    source = data_dir / "formats" / name
    out = tmp_path / f"out{source.suffix}"
    assert (
        main(["repair", str(source), "--out", str(out), "--json", "--masks", *SHARED[name].split()])
        == 0
    )
    summary = json.loads(capsys.readouterr().out)
    before, after, masks = (
        jaxfill.read(source),
        jaxfill.read(out),
        np.load(tmp_path / "out_masks.npz"),
    )
    assert [replace(c, kind="", position=None) for c in after.channels] == [
        replace(c, kind="", position=None) for c in before.channels
    ]
    assert [channel["name"] for channel in summary["channels"]] == before.ch_names
    assert set(before.events) <= set(after.events)
    assert after.start_time == before.start_time
    observed = ~np.reshape(
        np.moveaxis(masks["filled"] | masks["missing"], -2, 0), (len(before.channels), -1)
    )
    np.testing.assert_array_equal(after.get_data()[observed], before.get_data()[observed])
