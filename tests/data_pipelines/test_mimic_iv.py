"""MIMIC-IV's layout: a folder for each patient, FLAC files, and frames of several samples."""

import itertools
import json
import re
import shutil
import warnings

import numpy as np
import pytest
import soundfile
import tensorflow_datasets as tfds
import wfdb
from servers import Handler, serving
from support import assert_same_windows, prepare, pulses, write_wfdb

from jaxfill import InputError
from jaxfill.data_pipelines import builder_class, mimic, mimic_records, prepared, remote, staging
from jaxfill.data_pipelines.files import Files
from jaxfill.data_pipelines.prepared import open_corpus

FRAME_RATE = 62.4725
# A signal's file, samples in a frame, and the rest of its line, as in the database's headers.
SIGNALS = {
    "II": ("e", 4, 200, 8192, "200/mV 14 8192"),
    "aVR": ("e", 4, 200, 8192, "200/mV 14 8192"),
    "Pleth": ("p", 2, 4096, 0, "4096(0)/NU 12 2048"),
}
RECORDS = {"81739927": "10014354", "81739920": "10014354", "83404654": "10020306"}


def ecg(time):
    return np.exp(-(((time % 0.8 - 0.4) / 0.015) ** 2)) + 0.03 * np.sin(7.85 * time)


def ppg(time):
    return 0.4 + 0.1 * np.interp(time, np.arange(400 * 125) / 125, pulses(400, 125))


def write_record(folder, name, subject, lengths):
    folder.mkdir(parents=True)
    top = f"3 {FRAME_RATE}/999.56"
    layout = [f"~ 0x{each} {rest} 0 0 0 {n}" for n, (_, each, _, _, rest) in SIGNALS.items()]
    (folder / f"{name}_0000.hea").write_text("\n".join([f"{name}_0000 {top} 0", *layout, ""]))
    master = ["#wfdb 10.7", f"{name}/{len(lengths) + 2} {top} {320 + sum(lengths)}"]
    master += [f"{name}_0000 0", "~ 320"]
    edges = itertools.pairwise(itertools.accumulate(lengths, initial=320))
    for number, (first, last) in enumerate(edges, 1):
        segment, files = f"{name}_{number:04}", {}
        lines = [f"{segment} {top} {last - first}"]
        for signal, (file, each, gain, zero, rest) in SIGNALS.items():
            time = np.arange(first * each, last * each) / (FRAME_RATE * each)
            values = {"II": ecg, "aVR": lambda t: 0.7 * ecg(t), "Pleth": ppg}[signal](time)
            values += np.random.default_rng(number).normal(0, 0.005, len(time))
            files.setdefault(file, []).append(np.round(gain * values + zero).astype(np.int16))
            lines.append(f"{segment}{file}.dat 516x{each} {rest} 0 0 0 {signal}")
        for file, rows in files.items():
            soundfile.write(
                folder / f"{segment}{file}.dat", np.stack(rows, 1), 96000, format="FLAC"
            )
        (folder / f"{segment}.hea").write_text("\n".join([*lines, ""]))
        master.append(f"{segment} {last - first}")
    master += [f"# subject_id {subject}", "# hadm_id 29600294", ""]
    (folder / f"{name}.hea").write_text("\n".join(master))


@pytest.fixture(scope="module")
def database(tmp_path_factory):
    root = tmp_path_factory.mktemp("mimic4wdb")
    for name, subject in RECORDS.items():
        folder = root / f"waves/p100/p{subject}"
        write_record(folder / name, name, subject, [7000, 13_000])
        with (folder / "RECORDS").open("a") as file:
            print(f"{name}/{name}", file=file)
    (root / "RECORDS").write_text("waves/p100/p10014354/\nwaves/p100/p10020306/\n")
    return root


@pytest.fixture(autouse=True)
def ranges_state_the_length(monkeypatch):
    """As HTTP requires."""
    answer = Handler.answer

    def with_range(handler, status, body=b"", length=None, **headers):
        if status == 206:
            size = (handler.server.folder / handler.path.removeprefix("/files/")).stat().st_size
            headers["Content_Range"] = f"bytes {handler.headers['Range'][6:]}/{size}"
        answer(handler, status, body, length, **headers)

    monkeypatch.setattr(Handler, "answer", with_range)


def places(corpus):
    return {(w.labels[0], split) for split, windows in corpus.windows.items() for w in windows}


@pytest.mark.parametrize(("config", "truth", "count"), [("ecg", ecg, 6), ("ppg", ppg, 3)])
def test_every_sample_of_a_frame_is_read_on_time(database, tmp_path, config, truth, count):
    corpus, description = prepare("mimic", database, tmp_path / "disk", config=config)
    windows = [window for split in corpus.windows.values() for window in split]
    assert (len(windows), description["skipped"]) == (count, {})
    for window in windows:
        # Five minutes are no whole number of frames.
        time = window.start + np.arange(30_000) * round(300 * FRAME_RATE) / FRAME_RATE / 30_000
        expected = truth(time) * (0.7 if "signal:aVR" in window.labels else 1)
        np.testing.assert_allclose(window.signal[0, 200:-200], expected[200:-200], atol=0.03)
    with serving(database) as server:
        streamed, _ = prepare("mimic", f"{server.url}/files", tmp_path / "http", config=config)
    assert_same_windows(streamed, corpus)


@pytest.mark.parametrize("known_by", ["folder", "comment"])
def test_a_patient_s_records_lie_in_one_split(database, tmp_path, known_by):
    assert mimic.split_of_patient("81739927") != mimic.split_of_patient("81739920")
    source = shutil.copytree(database / "waves/p100", tmp_path / "source")
    if known_by == "folder":
        for header in source.rglob("*.hea"):
            header.write_text(re.sub("# subject_id.*\n", "", header.read_text()))
    else:
        for number, folder in enumerate(list(source.iterdir())):
            folder.rename(source / str(number))
    corpus, _ = prepare("mimic", source, tmp_path / "data")
    patients = {f"p{subject}" for subject in RECORDS.values()}
    assert places(corpus) == {(f"patient:{p}", mimic.split_of_patient(p)) for p in patients}


def test_a_stretch_ends_where_the_rate_changes(database, tmp_path):
    folder = shutil.copytree(database / "waves/p100/p10020306/83404654", tmp_path / "record")
    header = folder / "83404654_0002.hea"
    header.write_text(header.read_text().replace("516x4", "516x2"))
    files, name = Files(str(folder)), "83404654"
    found = mimic_records.stretches(files, name, files.header(name), "II".__eq__, staging.Tally())
    assert [(stretch.start, stretch.length) for stretch in found] == [(320, 7000), (7320, 13_000)]


def test_a_real_record_reads_as_wfdb_expands_it(data_dir):
    folder = data_dir / "formats/wfdb/mixed_rates"
    whole = wfdb.rdrecord(str(folder / "mixedsignals"), smooth_frames=False)
    assert np.isnan(whole.e_p_signal[0][400:]).any()
    with serving(folder) as server:
        for files in (Files(str(folder)), Files(f"{server.url}/files")):
            for name, each in (("II", 4), ("V", 4), ("Pleth", 2), ("Resp", 1)):
                signal, sfreq = files.samples("mixedsignals", [name], 100, 9000)
                expected = whole.e_p_signal[whole.sig_name.index(name)][100 * each : 9000 * each]
                np.testing.assert_array_equal(signal[0], expected)
                assert sfreq == each * FRAME_RATE
            with pytest.raises(InputError, match="differ in rate"):
                files.samples("mixedsignals", ["II", "Pleth"])


def test_little_of_a_long_flac_file_is_fetched_and_an_outage_is_no_damage(tmp_path):
    write_record(tmp_path / "long", "8", "1", [400_000])
    expected, _ = Files(str(tmp_path / "long")).samples("8_0001", ["aVR"], 300_000, 302_000)
    with serving(tmp_path / "long") as server:
        files = Files(f"{server.url}/files")
        np.testing.assert_array_equal(
            files.samples("8_0001", ["aVR"], 300_000, 302_000)[0], expected
        )
        fetched = sum(stop - start for _, start, stop in server.served)
        assert fetched < (tmp_path / "long/8_0001e.dat").stat().st_size / 5
        server.is_down = lambda name, size: name.endswith(".dat") and size > 4
        with pytest.raises(remote.Unreachable, match="failed 8 times"):
            files.samples("8_0001", ["aVR"], 300_000, 302_000)


def prepare_as_before(source, data_dir, monkeypatch, **changes):
    """With the keys and the description of release 0.1.0, and with these names replaced."""
    with monkeypatch.context() as patch:
        patch.delattr(mimic._Entries, "key")
        patch.setattr("jaxfill.data_pipelines.revisions._FAULTS", {})
        for name, value in changes.items():
            patch.setattr(mimic.Mimic, name, value)
        builder = builder_class("mimic")(source=source, data_dir=data_dir)
        builder.download_and_prepare()
    description = prepared.description(builder.folder)
    del description["revision"]
    (builder.folder / prepared.DESCRIPTION).write_text(json.dumps(description))


def test_an_earlier_set_opens_with_a_warning_and_is_not_reused(database, tmp_path, monkeypatch):
    prepare_as_before(database, tmp_path, monkeypatch)
    with pytest.warns(UserWarning, match="one patient in several splits"):
        assert sum(map(len, tfds.data_source("mimic", data_dir=tmp_path).values())) == 6
    with pytest.warns(UserWarning, match="one patient in several splits"):
        open_corpus(tmp_path)
    with pytest.raises(InputError, match=r"earlier jaxfill.*several splits.*delete that folder"):
        prepare("mimic", database, tmp_path)


def test_an_earlier_stopped_run_is_not_resumed(database, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(mimic, "split_of_patient", lambda _: "validation")
        with pytest.raises(ZeroDivisionError):
            prepare_as_before(database, tmp_path, monkeypatch, _write_info=lambda *_: 1 / 0)
    corpus, _ = prepare("mimic", database, tmp_path)
    assert {split for _, split in places(corpus)} != {"validation"}


def test_an_earlier_set_of_mimic_iii_is_confirmed_without_new_work(tmp_path, monkeypatch):
    (tmp_path / "source").mkdir()
    write_wfdb(tmp_path / "source", "3000010", {"II": ecg(np.arange(301 * 125) / 125)}, 125)
    prepare_as_before(tmp_path / "source", tmp_path / "data", monkeypatch)
    monkeypatch.delattr(staging, "stage")
    builder_class("mimic")(
        source=tmp_path / "source", data_dir=tmp_path / "data"
    ).download_and_prepare()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*earlier jaxfill")
        assert sum(map(len, tfds.data_source("mimic", data_dir=tmp_path / "data").values())) == 1
