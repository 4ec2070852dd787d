"""Prepared data sets as TFDS sees them, in buckets, and in other processes."""

import os
import pickle
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import tensorflow_datasets as tfds
from emulators import on_loopback
from support import assert_same_windows, prepare

from jaxfill import InputError
from jaxfill.data_pipelines import builder_class, copies, examples, records, shards, staging
from jaxfill.data_pipelines.prepared import open_corpus
from jaxfill.data_pipelines.simulated import simulated_corpus
from jaxfill.io import buckets

FIRST = Path(__file__).parents[1] / "stored/1/data"
OPTIONS = {"sfreq": 160, "kind": "eeg", "seconds": 1}
# Reads pickled sequences from eight threads, with few files allowed.
READER = """
import pickle, resource, sys
from concurrent.futures import ThreadPoolExecutor
resource.setrlimit(resource.RLIMIT_NOFILE, (80, 80))
with ThreadPoolExecutor(8) as pool:
    sources = pickle.load(sys.stdin.buffer)
    found = [list(pool.map(each.__getitem__, range(len(each)))) for each in sources]
sys.stdout.buffer.write(pickle.dumps(found))
"""


@pytest.fixture
def study(eeg, tmp_path):
    (tmp_path / "study").mkdir()
    for number in range(3):
        np.save(tmp_path / f"study/{number}.npy", np.roll(eeg.data[:8, :1920], 50 * number, axis=1))
    return tmp_path / "study"


def in_another_process(*sources):
    command = [sys.executable, "-c", READER]
    done = subprocess.run(command, input=pickle.dumps(sources), capture_output=True, check=False)
    assert done.returncode == 0, done.stderr.decode()
    return pickle.loads(done.stdout)


def test_tfds_opens_a_prepared_set_without_its_source(study, tmp_path):
    corpus, _ = prepare("recordings", study, tmp_path / "data", **OPTIONS)
    shutil.rmtree(study)
    with on_loopback({}, tmp_path / "strays"):
        for name in ("recordings", "recordings/eeg", "recordings/eeg:1.0.0"):
            builder = pickle.loads(pickle.dumps(tfds.builder(name, data_dir=tmp_path / "data")))
            assert builder.info.splits["test"].num_examples == len(corpus.windows["test"])
            sources = tfds.data_source(name, data_dir=tmp_path / "data")
            np.testing.assert_array_equal(
                sources["test"][2]["signal"], corpus.windows["test"][2][0]
            )
        some = tfds.data_source(
            "recordings", data_dir=tmp_path / "data", split="train[3:5]+test[:1]"
        )
        assert [float(example["start"]) for example in some] == [3, 4, 0]
        tfds.builder("recordings", data_dir=tmp_path / "data").download_and_prepare()
        assert len(tfds.data_source("recordings", data_dir=FIRST, split="test")) == 32
        for name in ("recordings/ecg", "mimic", "ptbxl", "pulseimpute", "ajile12"):
            builder_class(name.partition("/")[0])
            with pytest.raises(InputError, match="no prepared data set"):
                tfds.data_source(name, data_dir=tmp_path / "data")


def test_a_pickled_builder_keeps_its_options(study, tmp_path):
    builder = builder_class("recordings")(source=study, data_dir=tmp_path / "a", **OPTIONS)
    copy = pickle.loads(pickle.dumps(builder))
    copy.download_and_prepare()
    assert copy.as_data_source("train")[0]["signal"].shape == (8, 160)
    builder.download_and_prepare()
    assert builder.as_data_source("train")[0]["signal"].shape == (8, 160)
    again = tfds.download.DownloadConfig(download_mode=tfds.GenerateMode.FORCE_REDOWNLOAD)
    other = tfds.builder("recordings", source=study, data_dir=tmp_path / "a", sfreq=80)
    other.download_and_prepare(download_config=again)
    assert other.as_data_source("train")[0]["signal"].shape == (8, 320)


def test_more_shards_than_open_files_are_read_by_threads_elsewhere(study, tmp_path, monkeypatch):
    monkeypatch.setattr(shards, "_LEAST_BYTES", 1)
    corpus, _ = prepare("recordings", study, tmp_path / "data", **OPTIONS | {"seconds": 0.2})
    assert len(list(tmp_path.rglob("*train.array_record*"))) > 100
    source = tfds.data_source("recordings", data_dir=tmp_path / "data", split="train")
    corpora = [corpus, open_corpus(FIRST), simulated_corpus(1)]
    own = [pickle.loads(pickle.dumps(each)).windows["train"] for each in corpora]
    *found, theirs = in_another_process(*own, source)
    np.testing.assert_equal(found, [list(each.windows["train"]) for each in corpora])
    np.testing.assert_equal([each["signal"] for each in theirs], [w.signal for w in found[0]])


def test_a_large_set_has_larger_shards_and_not_more(study, tmp_path):
    task = builder_class("recordings")(source=study, data_dir=tmp_path, **OPTIONS)._plan().tasks[0]
    report = staging.Report({"train": 8_000_000, "validation": 1_000_000, "test": 1_000_000})
    parts = shards.divide([(task, report)], 3000, lambda *_: "")  # 960 GB
    assert len(parts) <= 258
    assert sum(shard.length for shard in parts) == 10_000_000


def test_a_set_that_lacks_a_shard_or_has_a_damaged_one_is_refused(tmp_path):
    folder = shutil.copytree(FIRST / "recordings/eeg/1.0.0", tmp_path / "1.0.0")
    (shard,) = folder.glob("*test.array_record*")
    shard.write_bytes(shard.read_bytes()[:70_000])
    with pytest.raises(InputError, match=r"Cannot read .*test\.array_record"):
        open_corpus(folder).windows["test"][0]
    shard.unlink()
    with pytest.raises(InputError, match="lacks recordings-test"):
        open_corpus(folder)


def stop_and_resume(study, data_dir, monkeypatch, module, name, after):
    """The corpus, and the calls of a function by the run that goes on after it has failed."""
    real, calls = getattr(module, name), []

    def stopping(*arguments):
        calls.append(arguments)
        if len(calls) == after + 1:
            raise KeyboardInterrupt
        return real(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(module, name, stopping)
        with pytest.raises(KeyboardInterrupt):
            prepare("recordings", study, data_dir, **OPTIONS)
        with pytest.raises(InputError, match="no prepared data set"):
            open_corpus(data_dir)
        with pytest.raises(InputError, match="no prepared data set"):
            tfds.data_source("recordings", data_dir=data_dir)
        return prepare("recordings", study, data_dir, **OPTIONS)[0], calls[after + 1 :]


def test_a_stopped_run_is_not_taken_as_whole_and_goes_on(study, bucket, tmp_path, monkeypatch):
    expected, _ = prepare("recordings", study, tmp_path / "whole", **OPTIONS)
    steps = [
        (staging, "stage", 2),
        (shards, "write", 2),
        (builder_class("recordings"), "_write_info", 0),
    ]
    for module, name, after in steps:
        for root in (bucket, tmp_path):
            corpus, calls = stop_and_resume(
                study, f"{root}/{name}", monkeypatch, module, name, after
            )
            assert len(calls) == 1
            assert_same_windows(corpus, expected)
            assert not [
                x for x in buckets.files_in(buckets.locate(f"{root}/{name}")) if "staged" in x
            ]


def test_the_shards_of_a_stopped_run_with_other_options_are_not_kept(study, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(builder_class("recordings"), "_write_info", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            prepare("recordings", study, tmp_path / "data", **OPTIONS)
    corpus, _ = prepare("recordings", study, tmp_path / "data", **OPTIONS | {"seconds": 2})
    assert corpus.windows["train"][0].signal.shape == (8, 320)


def test_a_source_that_vanishes_stops_the_run(study, tmp_path):
    plan = builder_class("recordings")(source=study, data_dir=tmp_path, **OPTIONS)._plan()
    shutil.rmtree(study)
    with pytest.raises(InputError, match="no longer there"):
        staging.stage_all(plan.tasks, tmp_path, [])


def test_beam_writes_to_a_bucket_that_another_process_reads(study, bucket, tmp_path):
    expected, _ = prepare("recordings", study, tmp_path / "data", **OPTIONS)
    corpus, _ = prepare("recordings", study, bucket, beam_options=[], **OPTIONS)
    assert (corpus.identity, corpus.layout) == (expected.identity, expected.layout)
    source = tfds.data_source("recordings", data_dir=bucket, split="validation")
    windows, theirs = in_another_process(corpus.windows["test"], source)
    np.testing.assert_equal(windows, list(expected.windows["test"]))
    np.testing.assert_equal(theirs[1]["signal"], expected.windows["validation"][1].signal)


def test_a_first_version_set_opens_in_a_bucket(bucket):
    buckets.copy_files(FIRST, buckets.locate(bucket), buckets.files_in(FIRST))
    assert_same_windows(open_corpus(bucket), open_corpus(FIRST))


def test_our_decoder_agrees_with_tfds_s():
    source = tfds.data_source("recordings", data_dir=FIRST, split="test")
    stored = {**source[3], "good": np.arange(len(source[3]["good"])) > 0, "labels": ["a", "ü"]}
    for example in (source[3], stored):
        ours = examples.as_window(examples.features().serialize_example(example))
        np.testing.assert_equal(ours[:2], (example["signal"], example["good"]))
        assert ours[2:4] == (example["recording"].decode(), example["start"])
    assert ours.labels == ("a", "ü")


def put(address, tmp_path, content):
    """Writes a file of these records, and gives them as they are read."""
    folder, _, name = address.rpartition("/")
    with records.writing(buckets.locate(folder), tmp_path, compressed=False) as writer:
        for record in content:
            writer.write(name, record)
        writer.keep()
    return reading(address, len(content))


def reading(address, count):
    folder, _, name = address.rpartition("/")
    version = buckets.versions_in(folder)[name]
    return records.Records([records.Part(address, range(count), count, version)])


def on_disk():
    return sorted(Path(os.environ[copies.FOLDER]).glob("*/*.*"))


@pytest.fixture
def fetched(monkeypatch):
    """The names of the files that are downloaded."""
    real, names = buckets.blocks_of, []

    def noted(address, size):
        names.append(address.rpartition("/")[2])
        return real(address, size)

    monkeypatch.setattr(buckets, "blocks_of", noted)
    return names


def test_a_shard_is_copied_once_for_all_threads_and_processes(bucket, tmp_path, fetched):
    put(f"{bucket}/a", tmp_path, [b"1", b"2"])
    with ThreadPoolExecutor(6) as pool:
        found = list(pool.map(list, [reading(f"{bucket}/a", 2) for _ in range(6)]))
    assert (found, fetched) == ([[b"1", b"2"]] * 6, ["a"])
    source = reading(f"{bucket}/a", 2)
    (buckets.locate(bucket) / "a").unlink()
    assert in_another_process(source) == [[b"1", b"2"]]


def test_the_copy_of_an_older_file_at_the_same_address_is_not_used(bucket, tmp_path):
    assert list(put(f"{bucket}/a", tmp_path, [b"old"])) == [b"old"]
    between = put(f"{bucket}/a", tmp_path, [b"mid"])
    assert list(put(f"{bucket}/a", tmp_path, [b"new"])) == [b"new"]
    with pytest.raises(InputError, match="was replaced while it was in use"):
        between[0]
    assert [path.suffix for path in on_disk()] == [".shard"] * 2


def test_a_copy_that_is_cut_short_or_damaged_is_made_again(bucket, tmp_path, fetched):
    content = [bytes(range(256)) * 40]
    list(put(f"{bucket}/a", tmp_path, content))
    (copy,) = on_disk()
    whole = copy.read_bytes()
    copy.write_bytes(whole[:-1])
    assert list(reading(f"{bucket}/a", 1)) == content
    # As a process leaves it that is killed while it copies.
    copy.unlink()
    copy.with_suffix(".part").write_bytes(bytes(len(whole)))
    assert list(reading(f"{bucket}/a", 1)) == content
    assert on_disk() == [copy]
    copy.write_bytes(whole[:5000] + b"junk" + whole[5004:])
    with pytest.raises(InputError, match="Cannot read"):
        reading(f"{bucket}/a", 1)[0]
    assert list(reading(f"{bucket}/a", 1)) == content
    assert len(fetched) == 4


def test_the_copies_that_were_opened_longest_ago_make_room(bucket, tmp_path, fetched, monkeypatch):
    for name in "abc":
        put(f"{bucket}/{name}", tmp_path, [name.encode()])
    monkeypatch.setenv(copies.DISK_MB, str(2.5e-6 * buckets.version_of(f"{bucket}/a").size))
    for name in "abacab":
        assert list(reading(f"{bucket}/{name}", 1)) == [name.encode()]
    assert (fetched, len(on_disk())) == (list("abcb"), 2)


def test_by_default_the_copies_take_half_of_the_room(bucket, tmp_path, monkeypatch):
    sources = [put(f"{bucket}/{name}", tmp_path, [b"1"]) for name in "abcd"]
    size, usage = buckets.version_of(f"{bucket}/a").size, shutil.disk_usage(tmp_path)
    monkeypatch.setattr(
        shutil, "disk_usage", lambda _: usage._replace(free=(5 - len(on_disk())) * size)
    )
    assert [source[0] for source in sources] == [b"1"] * 4
    assert len(on_disk()) == 2


def test_a_folder_that_cannot_take_the_copy_is_named(bucket, tmp_path, monkeypatch):
    source = put(f"{bucket}/a", tmp_path, [b"1"])
    monkeypatch.setenv(copies.FOLDER, __file__)
    with pytest.raises(InputError, match="Set JAXFILL_SHARD_DIR") as raised:
        source[0]
    assert not isinstance(raised.value, buckets.Unreachable)


def test_a_file_that_is_read_in_pieces_is_copied_once_and_not_kept(bucket, tmp_path, fetched):
    content = [bytes([number]) for number in range(9)]
    put(f"{bucket}/a", tmp_path, content)
    pieces = [list(records.read(f"{bucket}/a", rows, 2)) for rows in (range(5), range(5, 9))]
    assert (pieces, fetched, on_disk()) == ([content[:5], content[5:]], ["a"], [])
