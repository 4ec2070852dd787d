"""An output is the old one or the new one, with its own side files, and never an input."""

import errno
import fcntl
import itertools
import os
import shutil
import signal
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import jaxfill
from jaxfill import InputError
from jaxfill.cli import main
from jaxfill.engine.fill import store
from jaxfill.io import atomic, exported, swap
from jaxfill.report import page

STORED = Path(__file__).parents[1] / "stored/1"
NAMES = ["Fz", "Cz", "Pz"]


def repaired(seed, **options):
    data = np.random.default_rng(seed).normal(0, 2e-5, (3, 300))
    data[1, 100 : 110 + seed] = np.nan
    return jaxfill.repair(data, 100, ch_names=NAMES, method="linear", **options)


@pytest.fixture(scope="module")
def results():
    return repaired(0), repaired(1)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(page, "_pictures", lambda *_: {})


def names():
    return sorted(path.name for path in Path().iterdir())


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def filled(name):
    with np.load(name) as masks:
        return masks["filled"].sum()


def holds(name, result):
    return np.allclose(jaxfill.read(name).get_data(), result.data, atol=1e-7)


def command(line):
    return main(["repair", "--method=linear", *line.split()])


def at_rename(patch, number, action, after=False):
    """Runs `action` at the rename of that number. The list that is returned then has an item."""
    count, replace, happened = itertools.count(), Path.replace, []

    def counted(source, target):
        is_due = next(count) == number
        if is_due and not after:
            happened.append(number)
            action()
        replace(source, target)
        if is_due and after:
            happened.append(number)
            action()

    patch.setattr(Path, "replace", counted)
    return happened


def raising(error):
    def action(*_, **__):
        raise error

    return action


@pytest.mark.parametrize(
    ("error", "seen", "after"),
    [(KeyboardInterrupt, KeyboardInterrupt, True), (OSError(errno.EIO, "I/O"), InputError, False)],
)
@pytest.mark.parametrize(("name", "renames"), [("f.vhdr", 8), ("f.edf", 4)])
def test_a_failure_at_any_rename_leaves_the_old_output(
    results, monkeypatch, name, renames, error, seen, after
):
    results[0].save(name, masks=True)
    before = contents()
    for number in range(renames):
        with monkeypatch.context() as patch, pytest.raises(seen):
            at_rename(patch, number, raising(error), after)
            results[1].save(name, overwrite=True, masks=True)
        assert contents() == before


@pytest.mark.parametrize(("number", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_waits_for_the_last_rename(results, monkeypatch, number, code):
    results[1].save("in.npz")
    results[0].save("f.vhdr", masks=True)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    at_rename(monkeypatch, 1, lambda: signal.raise_signal(number))
    assert command("in.npz --out f.vhdr --overwrite") == code
    assert names() == ["f.eeg", "f.vhdr", "f.vmrk", "in.npz"]
    assert holds("f.vhdr", results[1])
    signal.signal(signal.SIGINT, previous)


def test_old_files_that_cannot_be_put_back_are_kept_and_named(results, monkeypatch):
    results[0].save("f.vhdr")
    old = Path("f.eeg").read_bytes()
    at_rename(monkeypatch, 3, raising(OSError(errno.EIO, "I/O")))
    monkeypatch.setattr(Path, "rename", raising(OSError(errno.EIO, "I/O")))
    with pytest.raises(InputError, match=r"kept in .*\.replaced"):
        results[1].save("f.vhdr", overwrite=True)
    assert [path.read_bytes() for path in Path().glob(".*.replaced/f.eeg")] == [old]


@pytest.mark.parametrize("number", [1, 2])
def test_an_interrupted_export_leaves_the_old_one(monkeypatch, number):
    model = exported.read(shutil.copytree(STORED / "exports/conv", Path("model")))
    before = contents()
    at_rename(monkeypatch, number, raising(KeyboardInterrupt))  # the first is of its description
    with pytest.raises(KeyboardInterrupt):
        exported.write(Path("model"), model, b"new", overwrite=True)
    with pytest.raises(InputError, match="holds an export"):
        exported.write(Path("model"), model, b"new", overwrite=False)
    assert contents() == before


def race(monkeypatch, first, second):
    """The second run gets to its renames while the first is at the start of its own."""
    locked, replace = swap.locked, Path.replace
    arrived, futures = threading.Event(), []

    def announcing(path):
        if futures:
            arrived.set()
        return locked(path)

    def paused(source, target):
        if not futures:
            futures.append(None)
            futures.append(pool.submit(second))
            assert arrived.wait(30)
            with pytest.raises(TimeoutError):
                futures[1].result(0.1)
        replace(source, target)

    monkeypatch.setattr(swap, "locked", announcing)
    monkeypatch.setattr(Path, "replace", paused)
    with ThreadPoolExecutor(1) as pool:
        first()
    return futures[1].exception()


@pytest.fixture(params=["system locks", "no locks or links"])
def file_system(request, monkeypatch):
    if request.param != "system locks":
        monkeypatch.setattr(fcntl, "flock", raising(OSError(errno.ENOLCK, "No locks")))
        monkeypatch.setattr(os, "link", raising(OSError(errno.EPERM, "No links")))


@pytest.mark.parametrize("name", ["f.edf", "f.vhdr", "f.html"])
def test_of_two_runs_to_one_output_one_fails(results, monkeypatch, file_system, name):
    runs = [lambda r=r: (r.report if name == "f.html" else r.save)(name) for r in results]
    assert "exists" in str(race(monkeypatch, *runs))
    assert name == "f.html" or holds(name, results[0])
    assert not list(Path().glob(".*"))


def test_two_runs_that_overwrite_leave_no_mixture(results, monkeypatch, file_system):
    error = race(
        monkeypatch,
        lambda: results[0].save("f.vhdr", overwrite=True, masks=True),
        lambda: results[1].save("f.vhdr", overwrite=True),
    )
    assert (error, names()) == (None, ["f.eeg", "f.vhdr", "f.vmrk"])
    assert holds("f.vhdr", results[1])


def test_the_lock_of_a_killed_run_is_taken_over(results, monkeypatch, file_system):
    monkeypatch.setattr(swap, "_LEASE_SECONDS", 0.1)
    with swap.locked(Path(swap.LOCK)):
        left = contents()
    for path, content in left.items():
        path.write_bytes(content)
    results[0].save("f.edf")
    assert left and holds("f.edf", results[0]) and names() == ["f.edf"]


def test_outputs_with_one_stem_each_keep_their_masks(results):
    results[0].save("f.npy", masks=True)
    assert "f.edf_masks.npz" in results[1].save("f.edf", masks=True, overwrite=True)[-1]
    assert (filled("f_masks.npz"), filled("f.edf_masks.npz")) == (10, 11)
    results[1].save("f.edf", overwrite=True)
    assert names() == ["f.edf", "f.npy", "f_masks.npz"]
    results[1].save("f.npy", overwrite=True)
    assert (names(), filled("f_masks.npz")) == (["f.edf", "f.npy", "f_masks.npz"], 11)


def test_masks_that_name_no_owner_go_only_with_their_one_possible_output(results):
    for name in ("recording.npz", "recording_masks.npz"):
        shutil.copy(STORED / name, name)
    results[0].save("recording.edf")
    assert "does not say" in results[0].save("recording.edf", overwrite=True)[-1]
    Path("recording.edf").unlink()
    results[0].save("recording.npz", overwrite=True)
    assert names() == ["recording.npz"]


def test_a_report_under_the_output_s_name_goes_with_it(results):
    results[0].save("in.npz")
    assert command("in.npz --out f.edf --report f.html") == 0
    assert Path("f.html").read_text().lstrip().lower().startswith("<!doctype")
    assert command("in.npz --out f.npy --overwrite") == 0
    assert "f.html" in names()
    assert command("in.npz --out f.edf --report second.html --overwrite") == 0
    assert command("in.npz --out f.edf --overwrite") == 0
    assert names() == ["f.edf", "f.npy", "f_masks.npz", "in.npz", "second.html"]

    results[0].save("g.edf")
    results[0].report("g.html")
    results[0].save("g.edf", overwrite=True)
    assert "g.html" in names()
    results[1].save("g.edf", overwrite=True)
    assert "g.html" not in names()


def test_an_output_and_its_report_appear_together_or_not_at_all(results, monkeypatch):
    results[0].save("in.npz")
    Path("pages").mkdir()
    before = contents()
    at_rename(monkeypatch, 1, raising(OSError(errno.EIO, "I/O")))
    assert command("in.npz --out f.edf --report pages/f.html") == 2
    assert contents() == before


@pytest.mark.parametrize(
    "line",
    [
        "in.npz --positions places.csv --out places.csv",
        "in.npz --positions places.csv --out link.csv",
        "in.npz --positions link.csv --out places.csv",
        "in.npz --positions places.csv --out f.edf --report link.html",
        "in.npz --history f_masks.npz --out f.edf --masks",
        "in.npz --history past.vhdr --out other.vhdr",
        "in.npz --method model --out model/weights.npz",
        "sub-1_task-a_eeg.edf --out sub-1_task-a_channels.tsv",
        "sub-1_task-a_eeg.edf --out sub-1_task-a_events.tsv",
        "in.npz --out f.html --report ./f.html",
    ],
)
def test_no_input_is_replaced_and_no_work_is_done(results, monkeypatch, capsys, line):
    for name in ("in.npz", "f_masks.npz", "past.vhdr", "sub-1_task-a_eeg.edf"):
        results[0].save(name)
    Path("places.csv").write_text("name,x,y,z\nCz,0,0,0.09\n")
    Path("sub-1_task-a_channels.tsv").write_text("name\ttype\nCz\tEEG\n")
    Path("sub-1_task-a_events.tsv").write_text("onset\tduration\n1\t0\n")
    for link, target in [
        ("link.csv", "places.csv"),
        ("link.html", "places.csv"),
        ("other.eeg", "past.eeg"),
    ]:
        Path(link).symlink_to(target)
    shutil.copytree(STORED / "exports/conv", "model")
    before = contents()
    monkeypatch.setattr(jaxfill, "repair", raising(AssertionError))
    assert command(f"{line} --overwrite") == 2
    assert ("both name" if "./" in line else "is an input") in capsys.readouterr().err
    assert contents() == before


def test_a_result_replaces_neither_its_positions_nor_its_model():
    Path("places.csv").write_text("name,x,y,z\nCz,0,0,0.09\n")
    with pytest.raises(InputError, match="is an input"):
        repaired(0, positions="places.csv").save("places.csv", overwrite=True)
    model = jaxfill.load(shutil.copytree(STORED / "exports/conv", "model"))
    assert Path("model/weights.npz").absolute() in model.files


def test_a_full_temporary_folder_is_named(results, monkeypatch, capsys):
    np.savez("in.npz", data=np.where(results[0].filled, np.nan, results[0].data), sfreq=100)
    monkeypatch.setattr(store, "_BYTES_IN_MEMORY", 1)
    folder = tempfile.gettempdir()
    monkeypatch.setattr(tempfile, "TemporaryFile", raising(OSError(errno.ENOSPC, "No space left")))
    assert command("in.npz --out f.edf") == 2
    assert f"temporary file in {folder}: No space left" in capsys.readouterr().err
    assert names() == ["in.npz"]


def test_a_library_s_own_error_for_a_full_disk_is_explained():
    full = RuntimeError(f"flush failed, error message = '{os.strerror(errno.ENOSPC)}'")
    with (
        pytest.raises(InputError, match=r"write f\.nwb: No space"),
        atomic.explained(Path("f.nwb")),
    ):
        raise full
    with pytest.raises(RuntimeError), atomic.explained(Path("f.nwb")):
        raise RuntimeError("a bug")


@pytest.mark.parametrize(
    ("shape", "sfreq", "cause"),
    [
        ((4097, 5000), 100, "4097 channels"),
        ((1, 10**10 + 1), 100, "samples"),
        ((2, 100), 2e6, "Hz"),
        ((2, 100), 1e-5, "Hz"),
    ],
)
def test_an_array_meets_the_limits_of_a_file(shape, sfreq, cause):
    with pytest.raises(InputError, match=f"array: it has .*{cause}"):
        jaxfill.repair(np.broadcast_to(0.0, shape), sfreq, method="linear")
