"""The stream of training batches, and the validation batches."""

import contextlib
import itertools
import os
import shutil
import signal
import threading
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
from support import prepare, tiny_config

from jaxfill import InputError
from jaxfill.core.corpus import Corpus, Layout, Participant, Window
from jaxfill.data_pipelines import copies, shards
from jaxfill.io import buckets
from jaxfill.training import batches, budget, order
from jaxfill.training.batches import Share
from jaxfill.training.selection import Selection, select

ALONE = Share(0, 1)
STORED, CUT = 12, 8  # samples


class Watched(list):
    """Notes which windows are read."""

    def __init__(self, windows):
        super().__init__(windows)
        self.read = []

    def __getitem__(self, index):
        self.read.append(index)
        return super().__getitem__(index)


def numbered(counts=(9, 30, 3), channels=(2, 3, 1), shard=1000, separate=False):
    """A sample reads 1000 * (window + 1) + 100 * channel + time, once it is scaled."""
    people, windows, ranges = [], [], {}
    for number, (count, size) in enumerate(zip(counts, itertools.cycle(channels))):
        scales = 2.0 ** np.arange(size + 1)
        names, places = tuple("abcd"[: size + 1]), [(number, x, 1) for x in range(size + 1)]
        people.append(Participant(f"p{number}", names, tuple(places), tuple(scales)))
        ranges[f"p{number}"] = own = range(len(windows), len(windows) + count)
        for index in own:
            values = 1000 * (index + 1) + 100 * np.arange(size + 1)[:, None] + np.arange(STORED)
            values = np.where((index % 5 == 0) & (np.arange(STORED) == 5), np.nan, values)
            good = (np.arange(size + 1) != 2) | (index % 4 != 0)
            labels = ("odd:yes",) if index % 2 else ()
            windows.append(Window(values * scales[:, None], good, "", 0.0, labels))
    splits = ("train", "validation")
    corpus = Corpus(
        Layout("eeg", 100.0, STORED, "channel", tuple(people)),
        {split: Watched(windows) for split in splits},
        dict.fromkeys(splits, ranges),
        "numbered",
        dict.fromkeys(splits, range(0, len(windows), shard)),
    )
    # Channel 0 is not used.
    rows = {who.name: list(range(1, len(who.ch_names))) for who in people}
    shown = [who.subset(rows[who.name][: 1 if separate else None]) for who in people]
    return Selection(corpus, replace(corpus.layout, window=CUT, participants=tuple(shown)), rows)


def joined(some, axis=0):
    return jax.tree.map(lambda *rows: np.concatenate(rows, axis), *some)


def taken(selection, count, position=0, share=ALONE, **changes):
    config = tiny_config(**{"batch_size": 6} | changes)
    with contextlib.closing(batches.training(selection, config, position, share)) as stream:
        return list(itertools.islice(stream, count))


def windows_in(batch):
    return (np.abs(batch.signal).max(axis=(1, 2)) // 1000 - 1).astype(int)


@pytest.fixture
def small_hands(monkeypatch):
    """Any set of over four shards counts as large."""
    monkeypatch.setattr(order, "_HAND_BYTES", 1)
    monkeypatch.setattr(order, "_HAND_SHARDS", 4)


def test_a_row_is_a_scaled_and_padded_cut_with_its_gaps_positions_and_labels():
    selection = replace(numbered(), classes=("odd:yes", "odd:no"))
    batch, cuts = joined(taken(selection, 40, data__flip=True)), set()
    assert [x.dtype for x in batch] == [np.float32, bool, np.int32, np.float32, np.int8]
    for index, *row in zip(windows_in(batch), *batch, strict=True):
        values, missing, number, positions, labels = row
        sign, start = np.sign(values[0, 0]), int(abs(values[0, 0])) % 100
        window, who = (
            selection.corpus.windows["train"][index],
            selection.layout.participants[number],
        )
        assert index in selection.ranges("train")[who.name]
        expected = np.full((3, CUT), np.nan)
        cut = window.signal[1:, start : start + CUT] / np.array(who.scales)[:, None]
        expected[: len(cut)] = np.where(window.good[1:, None], sign * cut, np.nan)
        np.testing.assert_array_equal(missing, np.isnan(expected))
        np.testing.assert_array_equal(values, np.nan_to_num(expected))
        np.testing.assert_array_equal(positions[: len(cut)], who.coordinates)
        assert labels.tolist() == ([1, 0] if index % 2 else [-1, -1])
        cuts.add((sign, start))
    assert cuts == set(itertools.product((-1, 1), range(STORED - CUT + 1)))
    assert (joined(taken(selection, 10)).signal >= 0).all()


def test_separate_channels_are_drawn_among_each_participant_s_own():
    selection = numbered(separate=True)
    alike = [
        window._replace(signal=window.signal / 2.0 ** np.arange(-1, len(window.good) - 1)[:, None])
        for window in selection.corpus.windows["train"]
    ]
    selection.corpus.windows["train"] = alike
    batch = joined(taken(selection, 30))
    assert batch.signal.shape == (180, 1, CUT)
    seen = ~batch.missing[:, 0, 0]
    found = set(zip(batch.participant[seen], batch.signal[seen, 0, 0] % 1000 // 100, strict=True))
    assert found == {(0, 1), (0, 2), (1, 1), (1, 2), (1, 3), (2, 1)}


@pytest.mark.parametrize("shard", [1000, 4])
def test_participants_take_turns_and_each_epoch_has_each_window_once(small_hands, shard):
    selection = numbered(shard=shard)
    batch = joined(taken(selection, 550))  # which passes the end of a round
    assert batch.participant.tolist() == [0, 1, 2] * 1100
    lanes = [(windows_in(batch)[i::3], x) for i, x in enumerate(selection.ranges("train").values())]
    lanes.append((windows_in(joined(taken(selection, 200, data__balanced=False))), range(42)))
    for drawn, own in lanes:
        epochs = drawn[: len(drawn) // len(own) * len(own)].reshape(-1, len(own))
        assert (np.sort(epochs) == own).all()
        assert len(set(map(tuple, epochs))) >= 4


def test_a_small_set_is_shuffled_evenly():
    drawn = order.Order(numbered(), 0, False, False).at(np.arange(42 * 2000)).window
    table = np.bincount(42 * (np.arange(len(drawn)) % 42) + drawn)
    # Chi-square, over its 41 * 41 degrees of freedom.
    assert np.sum((table - table.mean()) ** 2) / table.mean() / 41**2 == pytest.approx(1, abs=0.12)


def test_many_participants_of_a_large_set_come_in_cohorts_and_equally_often(small_hands):
    selection = numbered(counts=(2, 6) * 16, shard=8)
    rounds = joined(taken(selection, 16, batch_size=16)).participant.reshape(2, 128)
    for people in rounds:
        assert np.bincount(people).tolist() == [4] * 32
        assert [len(set(cohort // 2)) for cohort in people.reshape(4, 32)] == [4] * 4
    assert set(rounds[0, :32]) != set(rounds[1, :32])


@pytest.mark.parametrize("balanced", [True, False])
def test_the_stream_depends_on_the_seed_and_the_position_alone(small_hands, monkeypatch, balanced):
    selection, options = numbered(shard=4), {"data__balanced": balanced, "data__flip": True}
    whole = taken(selection, 30, **options)
    np.testing.assert_equal(taken(selection, 9, position=6 * 21, **options), whole[21:])
    shares = [taken(selection, 30, share=Share(i, 3), **options) for i in range(3)]
    np.testing.assert_equal(list(map(joined, zip(*shares, strict=True))), whole)
    for threads, megabytes in ((1, "0"), (3, "0.003")):
        monkeypatch.setenv(budget.MEMORY_MB, megabytes)
        np.testing.assert_equal(taken(selection, 30, data__threads=threads, **options), whole)
    assert (joined(taken(selection, 30, seed=1, **options)).signal != joined(whole).signal).any()
    far = taken(selection, 2, position=6 << 40, **options)
    np.testing.assert_equal(taken(selection, 1, position=6 + (6 << 40), **options), far[1:])


def test_a_process_reads_only_its_own_rows():
    selection = numbered(counts=(600,))
    taken(selection, 1, share=Share(1, 2))
    read = set(selection.corpus.windows["train"].read)
    # It is a few batches ahead, and far from the epoch's end.
    rows = windows_in(joined(taken(selection, 50))).reshape(50, 2, 3)
    assert set(rows[0, 1]) <= read <= set(rows[:, 1].ravel())


def test_a_set_that_fits_is_read_once_and_a_larger_one_is_not_held(monkeypatch):
    fitting, larger = numbered(), numbered()
    size = 5 * STORED * (9 * 2 + 30 * 3 + 3 * 1)  # of the channels that are used
    monkeypatch.setenv(budget.MEMORY_MB, str(size / 1e6))
    taken(fitting, 60)
    assert sorted(fitting.corpus.windows["train"].read) == list(range(42))
    monkeypatch.setenv(budget.MEMORY_MB, str((size - 1) / 1e6))
    real, sizes = batches.Held, []

    def measured(*arguments):
        held = real(*arguments)
        sizes.append(5 * (held._signal.size - STORED))
        return held

    monkeypatch.setattr(batches, "Held", measured)
    taken(larger, 60)
    assert len(sizes) > 10
    assert 2 * max(sizes) <= size


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/", {"memory.max": "1600"}),
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": "1600"}),
        ("4:memory:/docker/a\n3:cpu:/", {"memory/memory.limit_in_bytes": "1600"}),
    ],
)
def test_the_default_budget_is_a_share_of_the_container_s_limit(tmp_path, groups, files):
    assert budget.input_bytes(tmp_path) > 1e7
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (texts | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert budget.input_bytes(tmp_path) == 100


def test_a_signal_s_handler_ends_a_wait_and_closing_does_not_wait_for_the_reader():
    selection, begun, released = numbered(), threading.Event(), threading.Event()

    class Stuck(list):
        def __getitem__(self, index):
            begun.set()
            released.wait()
            return super().__getitem__(index)

    def leave(*_):
        raise KeyboardInterrupt

    selection.corpus.windows["train"] = Stuck(selection.corpus.windows["train"])
    before, threads = signal.signal(signal.SIGUSR1, leave), set(threading.enumerate())
    stream = batches.training(selection, tiny_config(), 0, ALONE)
    try:
        assert begun.wait(60)  # without being asked for a batch
        with pytest.raises(KeyboardInterrupt):
            threading.Timer(0.05, signal.raise_signal, [signal.SIGUSR1]).start()
            next(stream)
        stream.close()
    finally:
        released.set()
        signal.signal(signal.SIGUSR1, before)
    for thread in set(threading.enumerate()) - threads:
        thread.join(60)
        assert not thread.is_alive()


def test_validation_spreads_its_windows_evenly_and_ends_with_empty_ones():
    selection, config = numbered(), tiny_config(batch_size=4, validation_windows=14)
    whole = list(batches.validation(selection, config, ALONE))
    assert windows_in(joined(whole))[:14].tolist() == list(range(0, 42, 3))
    assert joined(whole).missing.all(axis=(1, 2)).tolist() == [False] * 14 + [True] * 2
    # These are the cuts of release 0.1.0, against whose losses a resumed run picks its best.
    starts = [np.random.default_rng(place).integers(STORED - CUT + 1) for place in range(14)]
    assert (joined(whole).signal[:14, 0, 0] % 100).tolist() == starts
    shares = [batches.validation(selection, config, Share(i, 2)) for i in range(2)]
    np.testing.assert_equal(list(map(joined, zip(*shares, strict=True))), whole)
    selection.corpus.ranges["validation"] = {}
    assert not list(batches.validation(selection, config, ALONE))


@pytest.fixture(scope="module")
def sharded(eeg, tmp_path_factory):
    """One participant, with 270 training windows in 14 shards."""
    folder = tmp_path_factory.mktemp("sharded")
    (folder / "study").mkdir()
    np.save(folder / "study/a.npy", eeg.data[:4])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(shards, "_LEAST_BYTES", 20 * 4 * 4 * 16)
        prepare("recordings", folder / "study", folder / "data", sfreq=160, kind="eeg", seconds=0.1)
    return folder / "data"


def selected(path):
    return select(tiny_config(data__path=path, data__window=8, data__electrodes=(0, 0)))


def test_a_set_larger_than_memory_and_disk_gives_the_same_batches_for_few_downloads(
    sharded, bucket, small_hands, monkeypatch
):
    expected = taken(selected(sharded), 90)  # two epochs
    buckets.copy_files(sharded, buckets.locate(bucket), buckets.files_in(sharded))
    selection, real, fetched = selected(bucket), buckets.blocks_of, []
    monkeypatch.setattr(buckets, "blocks_of", lambda *x: fetched.append(x) or real(*x))
    size = max(path.stat().st_size for path in sharded.rglob("*array_record*"))
    assert len(selection.corpus.shards["train"]) == 14
    monkeypatch.setenv(budget.MEMORY_MB, "0.04")  # about 120 windows
    for room, most in ((8, 54), (1, 108)):
        monkeypatch.setenv(copies.DISK_MB, str(room * size / 1e6))
        monkeypatch.setenv(copies.FOLDER, folder := f"{os.environ[copies.FOLDER]}/{room}")
        fetched.clear()
        np.testing.assert_equal(taken(selection, 90), expected)
        print("N", room, len(fetched))
        assert 14 <= len(fetched) <= most
        assert len(list(Path(folder).glob("*/*.shard"))) <= room


def test_the_first_batches_of_a_large_set_need_one_hand_of_its_shards(small_hands):
    selection = numbered(counts=(1600,), shard=100)
    first = windows_in(joined(taken(selection, 4)))
    assert len(set(first // 100)) == 4
    assert {index // 100 for index in selection.corpus.windows["train"].read} == set(first // 100)


def test_a_damaged_shard_is_reported_to_the_trainer(sharded, tmp_path):
    for shard in shutil.copytree(sharded, tmp_path / "data").rglob("*train.array_record*"):
        shard.write_bytes(b"junk")
    with pytest.raises(InputError, match=r"Cannot read .*train\.array_record"):
        taken(selected(tmp_path / "data"), 1)


@pytest.mark.slow
@pytest.mark.parametrize("bucket", ["s3"], indirect=True)
def test_workers_give_the_same_batches_from_a_bucket(sharded, bucket):
    buckets.copy_files(sharded, buckets.locate(bucket), buckets.files_in(sharded))
    options = {"position": 12, "share": Share(1, 2), "data__flip": True}
    found = taken(selected(bucket), 25, data__workers=2, **options)
    np.testing.assert_equal(found, taken(selected(sharded), 25, **options))
