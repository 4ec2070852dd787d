import json
import tracemalloc
from dataclasses import replace

import edfio
import numpy as np
import pytest
from support import assert_same_windows, heart, prepare, write_edf

from jaxfill import InputError, cli
from jaxfill.data_pipelines import prepared, shards
from jaxfill.data_pipelines.simulated import CAP, simulate_eeg


def put(folder, name, eeg, *arguments, **options):
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    return write_edf(folder / name, eeg, *arguments, **options)


@pytest.fixture
def study(eeg, tmp_path):
    folder = tmp_path / "study"
    fewer = replace(eeg, data=eeg.data[::-2], ch_names=[f"EEG {n}-REF" for n in CAP[::-2]])
    put(folder, "ann/run2.edf", eeg, annotations=[edfio.EdfAnnotation(5, 4, "task")])
    put(folder, "ann/run10.edf", fewer)
    put(folder, "raw/sub-07/eeg/sub-07_eeg.edf", fewer)
    put(folder, "derivatives/sub-07/sub-07_eeg.edf", eeg)
    (folder / "ann/run3.edf").write_text("not a recording")
    return folder


def test_participants_splits_and_skipped_files(study, tmp_path, capsys):
    command = ["prepare", "recordings", f"--source={study}", f"--data_dir={tmp_path}/data"]
    assert cli.main(command) == 0
    assert "Skipped ann/run3.edf: " in capsys.readouterr().out
    assert cli.main([*command, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["counts"] == {
        "train": {"ann": 7, "sub-07": 7},
        "validation": {"ann": 0, "sub-07": 0},
        "test": {"ann": 7, "sub-07": 0},
    }
    assert cli.main([*command, "--seconds=2"]) == 2
    assert "with other options" in capsys.readouterr().err
    assert cli.main([*command, "--release=2"]) == 2
    assert "takes no --release" in capsys.readouterr().err


def test_channels_line_up_by_name_and_absent_ones_are_not_good(study, eeg, tmp_path):
    corpus, _ = prepare("recordings", study, tmp_path / "data", seconds=2)
    whole, partial = corpus.windows["train"][3], corpus.windows["test"][3]
    assert (whole.start, whole.labels, partial.recording) == (6, ("task",), "ann/run10.edf")
    assert corpus.windows["train"][1].labels == ()
    assert partial.good.tolist() == [False, True] * 16
    assert np.isnan(partial.signal[::2]).all()
    np.testing.assert_allclose(partial.signal[1::2], whole.signal[1::2], atol=1e-9)
    np.testing.assert_allclose(whole.signal, eeg.data[:, 960:1280], atol=3e-6 + eeg.data.std() / 2)
    np.testing.assert_allclose(corpus.layout.participants[0].scales, eeg.data.std(1), rtol=0.5)
    assert max(w.start for w in corpus.windows["train"]) < corpus.windows["validation"][0].start


def test_another_rate_is_resampled_on_time_and_flat_stretches_are_gaps(tmp_path):
    eeg = simulate_eeg(130, 250, CAP[:4])
    wave = 1e-4 * np.sin(2 * np.pi * 7 * np.arange(130 * 250) / 250) + np.full((4, 1), 3e-4)
    wave[2, 250 * 61 : 250 * 62] = 0
    put(tmp_path, "study/a.edf", eeg, wave)
    corpus, _ = prepare("recordings", tmp_path / "study", tmp_path / "data", sfreq=160)
    signal = np.concatenate([window.signal for window in corpus.windows["train"]], axis=1)
    expected = 1e-4 * np.sin(2 * np.pi * 7 * np.arange(signal.shape[1]) / 160)
    np.testing.assert_allclose(signal[0, 20:], expected[20:], atol=2e-6)
    assert np.flatnonzero(np.isnan(signal[2]))[[0, -1]].tolist() == [160 * 61, 160 * 62 - 1]


def test_beam_and_small_shards_give_the_same_examples(study, tmp_path, monkeypatch):
    alone, _ = prepare("recordings", study, tmp_path / "one", seconds=1, test="")
    monkeypatch.setattr(shards, "_LEAST_BYTES", 100_000)
    options = ["--direct_num_workers=2", "--direct_running_mode=multi_threading"]
    beam, _ = prepare("recordings", study, tmp_path / "b", seconds=1, test="", beam_options=options)
    assert_same_windows(alone, beam)
    assert "test" not in beam.windows
    assert len(list((tmp_path / "b").rglob("*train.array_record*"))) > 10


def test_memory_does_not_grow_with_a_recording_s_length(eeg, tmp_path, monkeypatch):
    monkeypatch.setattr(shards, "_LEAST_BYTES", 1 << 20)
    monkeypatch.setattr("jaxfill.core.blocks.VALUES_AT_ONCE", 1 << 17)
    peaks = []
    for repeats in (1, 8, 48):  # the first pays for imports
        put(tmp_path, f"{len(peaks)}/a.edf", eeg, np.tile(eeg.data, repeats))
        tracemalloc.start()
        prepare("recordings", tmp_path / f"{len(peaks)}", tmp_path / f"data{len(peaks)}")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


def test_arrays_take_their_rate_and_kind_from_flags(tmp_path, capsys):
    signal, _ = heart("ecg", 40, 250)
    (tmp_path / "study/ann").mkdir(parents=True)
    np.save(tmp_path / "study/ann/1.npy", signal)
    np.savez(tmp_path / "study/ann/2.npz", data=signal)
    np.savez(tmp_path / "study/ann/3.npz", data=heart("ecg", 40, 500)[0], fs=500)
    command = ["prepare", "recordings", f"--source={tmp_path}/study", "--kind=ecg"]
    assert cli.main([*command, f"--data_dir={tmp_path}/a"]) == 0
    assert "Skipped ann/1.npy: " in capsys.readouterr().out
    assert cli.main([*command, f"--data_dir={tmp_path}/a", "--sfreq=250"]) == 2
    for flags, rate in (([], 250), (["--resample=125"], 125)):
        assert cli.main([*command, f"--data_dir={tmp_path}/{rate}", "--sfreq=250", *flags]) == 0
        assert "2 of 3 files state no rate, and were read at 250 Hz" in capsys.readouterr().out
        corpus = prepared.open_corpus(tmp_path / f"{rate}/recordings/ecg")
        assert (corpus.layout.kind, corpus.layout.sfreq) == ("ecg", rate)
        assert [len(corpus.windows[split]) for split in ("train", "test")] == [18, 10]
        stated, own = (corpus.windows[split][3].signal[0] for split in ("train", "test"))
        assert min(np.corrcoef([stated, own, signal[3000 : 4000 : 250 // rate]])[0]) > 0.99


def test_kinds_by_name_choose_among_an_array_s_rows(tmp_path):
    (tmp_path / "study").mkdir()
    rows = np.array([heart(kind, 20, 100)[0] for kind in ("ecg", "ppg")])
    np.save(tmp_path / "study/a.npy", rows.T)
    options = {"sfreq": 100, "kind": {"0": "ecg", "1": "ppg"}}
    with pytest.raises(InputError, match="Choose with --config"):
        prepare("recordings", tmp_path / "study", tmp_path / "data", **options)
    corpus, _ = prepare(
        "recordings", tmp_path / "study", tmp_path / "data", config="ppg", **options
    )
    assert corpus.layout.participants[0].ch_names == ("1",)


def test_a_participant_who_is_held_out_has_scales_of_the_right_size(study, eeg, tmp_path):
    corpus, description = prepare("recordings", study, tmp_path / "data", test="sub-07")
    assert not corpus.ranges["train"]["sub-07"]
    np.testing.assert_allclose(
        corpus.layout.participants[1].scales, eeg.data[::-2].std(1), rtol=0.5
    )
    assert description["notes"] == ["Held out, without a training window: sub-07."]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"config": "ecg"}, "no usable window.*run2.edf: it has no ecg channel"),
        ({"config": "meg"}, "Unknown config of recordings 'meg'"),
        ({"test": "run7"}, "No file fits the test pattern"),
        ({"participants": ["bob"]}, "has no bob. It has: ann, sub-07"),
        ({"seconds": 0}, "above zero"),
    ],
)
def test_wrong_options_are_refused(study, tmp_path, options, message):
    with pytest.raises(InputError, match=f"(?s){message}"):
        prepare("recordings", study, tmp_path / "data", **options)
