"""What `prepare` keeps of an earlier run must be whole."""

import errno

import numpy as np
import pytest
from support import assert_same_windows, prepare

from jaxfill import InputError
from jaxfill.data_pipelines import builder_class, records, shards, staging
from jaxfill.io import buckets

OPTIONS = {"sfreq": 160, "kind": "eeg", "seconds": 1}
DAMAGES = {
    "cut": lambda content: content[: len(content) // 2],
    "empty": lambda content: b"",
    "zeros": lambda content: content[:9000] + bytes(500) + content[9500:],
    "absent": None,
}


@pytest.fixture(scope="module")
def study(eeg, tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    for number in range(3):
        np.save(folder / f"{number}.npy", np.roll(eeg.data[:8, :1920], 50 * number, axis=1))
    return folder


@pytest.fixture(scope="module")
def expected(study, tmp_path_factory):
    return prepare("recordings", study, tmp_path_factory.mktemp("whole"), **OPTIONS)[0]


def stop_before_the_end(study, root, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(builder_class("recordings"), "_write_info", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            prepare("recordings", study, root, **OPTIONS)


def spoil(root, part, damage):
    root = buckets.locate(root)
    path = root / next(name for name in buckets.files_in(root) if name.endswith(part))
    if DAMAGES[damage]:
        path.write_bytes(DAMAGES[damage](path.read_bytes()))
    else:
        path.unlink()


def work_of_resuming(study, root, expected, monkeypatch):
    calls = []
    for module, name in ((staging, "stage"), (shards, "write")):
        real = getattr(module, name)

        def noting(*arguments, real=real):
            calls.append(real.__name__)
            real(*arguments)

        monkeypatch.setattr(module, name, noting)
    assert_same_windows(prepare("recordings", study, root, **OPTIONS)[0], expected)
    return calls


SHARD = "train.array_record-00000-of-00001"


@pytest.mark.parametrize("damage", DAMAGES)
def test_only_what_is_damaged_is_made_again(study, expected, tmp_path, monkeypatch, damage):
    stop_before_the_end(study, tmp_path, monkeypatch)
    for part in (".train", SHARD):
        spoil(tmp_path, part, damage)
    assert work_of_resuming(study, tmp_path, expected, monkeypatch) == ["stage", "write"]


@pytest.mark.parametrize(
    ("bucket", "damage"), [("gs", "cut"), ("s3", "zeros")], indirect=["bucket"]
)
def test_so_it_is_in_a_bucket(study, expected, bucket, monkeypatch, damage):
    stop_before_the_end(study, bucket, monkeypatch)
    for part in (".train", SHARD):
        spoil(bucket, part, damage)
    assert work_of_resuming(study, bucket, expected, monkeypatch) == ["stage", "write"]


def test_a_report_that_was_cut_short_counts_as_none(study, expected, tmp_path, monkeypatch):
    stop_before_the_end(study, tmp_path, monkeypatch)
    spoil(next(tmp_path.rglob(".staged-*")), ".json", "cut")
    assert work_of_resuming(study, tmp_path, expected, monkeypatch) == ["stage"]


@pytest.mark.parametrize("bucket", ["s3"], indirect=True)
def test_a_finished_set_is_kept_only_if_it_is_whole(study, expected, bucket, tmp_path, monkeypatch):
    for root in (tmp_path, bucket):
        prepare("recordings", study, root, **OPTIONS)
        with monkeypatch.context() as patch:
            assert not work_of_resuming(study, root, expected, patch)
        spoil(root, SHARD, "cut")
        with monkeypatch.context() as patch:
            assert "write" in work_of_resuming(study, root, expected, patch)


@pytest.mark.parametrize(
    ("kind", "cause"), [(buckets.Unreachable, None), (InputError, OSError(errno.ENOSPC, "full"))]
)
def test_an_outage_is_not_taken_for_damage(tmp_path, monkeypatch, kind, cause):
    def read(*_):
        raise kind("no copy") from cause

    monkeypatch.setattr(records, "read", read)
    (tmp_path / "shard").touch()
    with pytest.raises(kind):
        staging.is_whole(tmp_path / "shard", 1)
