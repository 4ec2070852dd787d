"""The record of a repair, from files and from MNE-Python's objects, and after a second repair."""

import mne
import numpy as np
import pytest
from format_files import COUNTS, write_brainvision, write_eeglab

import jaxfill
from jaxfill.core.events import is_ours
from jaxfill.io.mne.objects import from_mne

NAMES = ["C3", "Cz", "C4", "Pz"]
MARKED = [".edf", ".bdf", ".vhdr", ".set", ".fif", ".nwb", ".hea", ".npz"]
BY_MNE = MARKED[:5]
FIRST = {"Cz": [[0, 1000]], "C4": [[300, 320], [800, 830]]}


def small_raw(first_samp=0):
    data = np.random.default_rng(0).normal(0, 1e-5, (4, 1000))
    raw = mne.io.RawArray(data, mne.create_info(NAMES, 100, "eeg"), first_samp)
    raw.set_montage("easycap-M1").info["description"] = "Müller's pilot\n"
    notes = [(0, 0, "go", []), (3, 0.2, "BAD_pop", ["C4"]), (5, 0, "go", []), (8, 0, "stop", [])]
    onsets, durations, texts, names = zip(*notes, strict=True)
    return raw.set_annotations(mne.Annotations(onsets, durations, texts, ch_names=names))


def mend(data, gaps=None, **options):
    mask = np.zeros(opened(data).shape, bool)
    for row, (start, stop) in (gaps or {}).items():
        mask[row, start:stop] = True
    options = {"method": "neighbours", "detect": "marked", "max_gap": np.inf} | options
    return jaxfill.repair(data, mask=mask if gaps else None, **options)


def first_repair(first_samp=0):
    return mend(small_raw(first_samp), {2: (800, 830)}, bads="Cz")


def opened(data):
    is_file = not isinstance(data, mne.io.BaseRaw | mne.BaseEpochs)
    return jaxfill.read(data, 100) if is_file else from_mne(data)


def estimated(data):
    recording = opened(data)
    names = NAMES if recording.format == "npy" else recording.ch_names
    return {names[pick]: rows.tolist() for pick, rows in recording.estimated.items()}


def ours(path):
    events = jaxfill.read(path).events
    return sorted((round(e.onset, 2), e.ch_names, e.word) for e in events if is_ours(e.description))


@pytest.mark.parametrize("suffix", [*MARKED, ".npy", ".csv"])
def test_every_output_gives_its_fills_back_and_so_does_a_second_repair(tmp_path, suffix):
    first_repair().save(one := tmp_path / f"one{suffix}")
    assert estimated(one) == FIRST
    assert (tmp_path / "one_masks.npz").exists() == (suffix not in MARKED)
    mend(one, {0: (100, 110)}, sfreq=100, method="linear").save(two := tmp_path / f"two{suffix}")
    assert estimated(two) == {"C3": [[100, 110]]} | FIRST
    if suffix in MARKED:
        once = [(3, ("C4",), ""), (3, ("C4",), "jaxfill filled"), (8, ("C4",), "jaxfill filled")]
        assert ours(one) == once
        assert ours(two) == [(1, ("C3",), "jaxfill filled"), *once]


@pytest.mark.parametrize("suffix", MARKED)
def test_what_was_left_is_marked_once_and_a_lost_channel_is_no_event(tmp_path, suffix):
    raw = small_raw().set_annotations(None)
    raw[:, 400:600] = np.nan
    options = {"max_gap": 1, "kind": {"Pz": "eog"}, "keep": "C3"}
    raw.info["bads"] = ["Cz", "Pz"]
    mend(raw, **options).save(one := tmp_path / f"one{suffix}")
    mend(one, **options).save(two := tmp_path / f"two{suffix}")
    for path in (one, two):
        assert ours(path) == [(4, (name,), "jaxfill missing") for name in ("C3", "C4", "Cz")]
        assert estimated(path) == {"Cz": [[0, 400], [600, 1000]]}
        assert jaxfill.read(path).marked[3].tolist() == [[0, 1000]]
    # Once the lost channel is filled, the header no longer calls it missing.
    mend(two, kind={"Pz": "eeg"}, positions="easycap-M1").save(three := tmp_path / f"three{suffix}")
    assert "Pz" in estimated(three)
    assert [0, 1000] not in jaxfill.read(three).marked.get(3, np.zeros(0)).tolist()


@pytest.mark.parametrize("suffix", BY_MNE)
def test_a_raw_that_mne_read_from_an_output_knows_its_lost_channels(tmp_path, suffix):
    mend(small_raw().set_annotations(None), bads="Cz").save(one := tmp_path / f"a_raw{suffix}")
    mend(small_raw().set_annotations(None), bads="C3").save(two := tmp_path / f"b_raw{suffix}")
    assert not len(mne.io.read_raw(one).annotations)
    assert estimated(mne.io.read_raw(one).crop(2)) == {"Cz": [[0, 800]]}
    both = mne.concatenate_raws([mne.io.read_raw(path, preload=True) for path in (one, two)])
    assert estimated(both) == {"C3": [[1000, 2000]], "Cz": [[0, 1000]]}


@pytest.mark.parametrize("form", ["brainvision", "5", "7.3"])
def test_a_copy_names_its_lost_channel_in_its_header(tmp_path, form):
    is_set = form != "brainvision"
    source = write_eeglab(tmp_path, COUNTS / 3, form) if is_set else write_brainvision(tmp_path)
    mend(source, bads="Cz", keep="C4").save(out := source.with_stem("b"))
    assert estimated(out) == estimated(mne.io.read_raw(out)) == {"Cz": [[0, 400]]}
    assert not [mark for mark in ours(out) if mark[1] == ("Cz",)]


def test_by_default_a_raw_gains_no_event_and_keeps_its_description(tmp_path):
    raw = small_raw()
    raw[:, 600:700] = np.nan
    result = mend(raw, bads="Cz", max_gap=0.5)
    fixed = result.to_mne()
    for found, wanted in zip(*map(mne.events_from_annotations, (fixed, raw)), strict=True):
        assert np.array_equal(found, wanted)
    assert set(fixed.annotations.description) == {"go", "stop", "BAD_jaxfill missing"}
    assert set(result.to_mne(marks=False).annotations.description) == {"go", "stop"}
    assert fixed.info["description"].startswith("Müller's pilot\n\njaxfill record")
    again = mend(fixed, max_gap=0.5)
    assert again.to_mne().annotations == fixed.annotations
    assert set(again.to_mne().info["description"].split("\n")) == set(
        fixed.info["description"].split("\n")
    )
    shown = again.to_mne(marks=True)
    assert shown.info["description"] == raw.info["description"]
    assert sorted(shown.annotations.description) == sorted(
        result.to_mne(marks=True).annotations.description
    )
    assert "~jaxfill repaired BAD_pop" in shown.annotations.description


def saved(instance, folder):
    is_raw = isinstance(instance, mne.io.BaseRaw)
    instance.save(path := folder / f"x_{'raw' if is_raw else 'epo'}.fif", overwrite=True)
    return mne.io.read_raw(path, preload=True) if is_raw else mne.read_epochs(path)


@pytest.mark.parametrize("first_samp", [0, 250])
@pytest.mark.parametrize(
    ("step", "wanted", "doubt"),
    [
        (lambda raw: raw.filter(1, 30).set_eeg_reference(), FIRST, ""),
        (lambda raw: raw.resample(200), {"Cz": [[0, 2000]], "C4": [[600, 640], [1600, 1660]]}, ""),
        (lambda raw: raw.reorder_channels(NAMES[::-1]), FIRST, ""),
        (lambda raw: raw.rename_channels(str.upper), {"CZ": [[0, 1000]], "C4": FIRST["C4"]}, ""),
        (lambda raw: raw.rename_channels({"Cz": "E9"}), {"C4": FIRST["C4"]}, "renamed"),
        (lambda raw: raw.crop(3.1, 6.99), {"Cz": [[0, 390]], "C4": [[0, 10]]}, "times"),
    ],
    ids=["filter", "resample", "reorder", "respell", "rename", "crop"],
)
def test_the_record_follows_a_raw(tmp_path, first_samp, step, wanted, doubt):
    raw = step(first_repair(first_samp).to_mne())
    for each in (raw, saved(raw, tmp_path)):
        assert estimated(each) == wanted
        assert [doubt in note for note in opened(each).notes] == [True] * bool(doubt)


def test_the_record_never_points_into_a_recording_that_was_joined_on(tmp_path):
    other = mend(small_raw().set_annotations(None), {0: (100, 110)}).to_mne()
    joined = mne.concatenate_raws([first_repair().to_mne().crop(0, 4.99), other])
    start = {"Cz": [[0, 500]], "C4": [[300, 320]]}
    assert estimated(joined) == start | {"C3": [[600, 610]]}
    assert estimated(joined.copy().crop(5.5)) == {"C3": [[50, 60]]}
    assert estimated(back := saved(joined, tmp_path)) == start
    assert any("joined" in note for note in opened(back).notes)
    # A record that is made after the join holds for all parts.
    again = mend(joined).to_mne()
    for each in (again, saved(again, tmp_path)):
        assert (estimated(each), opened(each).notes) == (estimated(joined), ())


def test_a_raw_that_was_built_anew_keeps_only_what_needs_no_time():
    raw = first_repair(250).to_mne()
    whole = mne.io.RawArray(raw.get_data(), raw.info)
    assert (estimated(whole), len(opened(whole).notes)) == (FIRST, 1)
    cut = mne.io.RawArray(raw.get_data(start=100), raw.info)
    assert estimated(cut) == {"Cz": [[0, 900]]}
    assert "no longer fits" in opened(cut).notes[0]


def test_channels_and_marks_of_any_script_are_kept(tmp_path):
    raw = small_raw().set_annotations(mne.Annotations([3], [0.2], ["BAD_跳 &"], ch_names=[["C4"]]))
    back = saved(mend(raw.rename_channels({"C4": "a: b, 1 s"}), kind="eeg").to_mne(), tmp_path)
    assert [mark.description[:22] for mark in opened(back).repaired_marks] == [
        "jaxfill repaired BAD_跳"
    ]
    assert estimated(back) == {"a: b, 1 s": [[300, 320]]}


def test_the_lines_of_an_earlier_release_are_read(tmp_path):
    raw = small_raw(250).set_annotations(None)
    raw.info["description"] = "~jaxfill filled: Cz, 1.91 s, for 0.19 s"
    assert estimated(saved(raw, tmp_path)) == {"Cz": [[191, 210]]}


def cut(raw):
    events = np.array([[raw.first_samp + at, 0, 1] for at in (100, 300, 790)])
    options = {"baseline": None, "preload": True, "reject_by_annotation": False}
    return mne.Epochs(raw, events, tmin=-0.1, tmax=0.39, **options)


IN_EPOCHS = {"Cz": [[0, 150]], "C4": [[60, 80], [120, 150]]}


@pytest.mark.parametrize("marks", [None, True])
def test_epochs_that_were_cut_from_a_repair_know_its_fills(tmp_path, marks):
    epochs = cut(first_repair(250).to_mne(marks=marks))
    for each in (epochs, saved(epochs, tmp_path), epochs.copy().shift_time(0.05)):
        assert estimated(each) == IN_EPOCHS


def test_joined_epochs_do_not_take_the_first_one_s_record_for_all():
    epochs = cut(first_repair().to_mne())
    with pytest.warns(RuntimeWarning, match="Annotations"):
        joined = mne.concatenate_epochs([epochs[:1], cut(small_raw())], verbose="warning")
    assert "C4" not in estimated(joined)
    assert opened(joined).notes


def test_repaired_epochs_carry_their_record(tmp_path):
    raw = small_raw()
    raw.annotations.append(8, 0.3, "BAD_pop", [["C4"]])
    result = mend(cut(raw).shift_time(-0.05), bads="Cz")
    epochs = result.to_mne()
    for suffix in (".fif", ".set", ".npz", ".npy"):
        result.save(path := tmp_path / f"{suffix[1:]}_epo{suffix}")
        assert (estimated(path), opened(path).marked) == (IN_EPOCHS, {})
    assert estimated(epochs) == estimated(saved(epochs, tmp_path)) == IN_EPOCHS
    assert estimated(mend(epochs).to_mne()) == IN_EPOCHS
    assert estimated(epochs[[2, 0]]) == {"Cz": [[0, 100]], "C4": [[20, 50]]}
    assert estimated(epochs.copy().crop(tmin=0.05))["C4"] == [[30, 40], [60, 90]]
    epochs.set_annotations(None)
    assert estimated(mne.concatenate_epochs([epochs[:1], epochs]))["C4"] == [[110, 130], [170, 200]]


@pytest.mark.parametrize(
    "step", [lambda e: e, lambda e: e.crop(tmin=0.1), lambda e: e.shift_time(1, relative=False)]
)
def test_a_shift_of_time_moves_no_gap_and_no_trial(step):
    raw = small_raw()
    raw["C4", 300:320] = 1.0
    epochs = step(cut(raw).shift_time(0.05))
    assert np.array_equal(mend(epochs).filled, epochs.get_data() > 0.5)
    result = mend(raw)
    shifted, plain = cut(result.to_mne()).shift_time(0.3), cut(result.to_mne())
    assert result.trials(shifted).equals(result.trials(plain))


def test_masks_that_do_not_fit_are_not_used(tmp_path):
    first_repair().save(path := tmp_path / "a.npy")
    np.save(path, np.load(path)[:, 100:])
    assert estimated(path) == {}
    assert "does not fit" in opened(path).notes[-1]
    assert first_repair().save(tmp_path / "b.csv")[-1].endswith("keep the two together.")


def test_masks_keep_the_first_repair_s_fills_but_claim_no_error_for_them(tmp_path):
    mend(first_repair().to_mne(), {0: (100, 110)}, method="gaussian").save(tmp_path / "a.npy")
    with np.load(tmp_path / "a_masks.npz") as masks:
        assert masks["filled"][1].all()
        assert np.isnan(masks["std"][1]).all()
        assert np.flatnonzero(masks["std"][0]).tolist() == list(range(100, 110))
