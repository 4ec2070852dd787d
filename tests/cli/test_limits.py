"""Odd input and noisy libraries end in a clear message, and in nothing else."""

import errno
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import wfdb
from support import heart, write_edf, write_wfdb

import jaxfill
from jaxfill.adapters import study_log
from jaxfill.cli import main
from jaxfill.io import beats, versioned

ESCAPE = "\x1b]0;title\x07"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("depth", [400, 100_000])
def test_json_that_nests_too_deeply_is_damaged_wherever_it_is_read(eeg, depth, capsys):
    deep = '{"dict":{"a":' * depth + "1" + "}}" * depth
    assert versioned.parsed("[" * 100 + "]" * 100)
    jaxfill.fit(eeg.data, eeg.sfreq, ch_names=eeg.ch_names, method="linear").save("model")
    with np.load("model/params.npz") as stored:
        arrays = dict(stored) | {"tree": np.frombuffer(deep.encode(), np.uint8)}
    np.savez("model/params.npz", **arrays)
    with pytest.raises(jaxfill.InputError, match="nests"):
        jaxfill.load("model")
    Path("bids/sub-1/eeg").mkdir(parents=True)
    write_edf(Path("bids/sub-1/eeg/sub-1_eeg.edf"), eeg)
    Path("bids/dataset_description.json").write_text(deep)
    assert main(["repair", "bids", "--out=out"]) == 2
    assert "nests" in capsys.readouterr().err
    assert study_log.read(Path("bids/dataset_description.json")) == {}


@pytest.mark.parametrize(
    "command", ["inspect study", "repair study --out out", "fit study --out m"]
)
def test_a_folder_that_cannot_be_read_is_named(command, monkeypatch, capsys):
    def iterdir(path, real=Path.iterdir):
        if path.name == "private":  # Root, who may run this test, can open any folder.
            raise PermissionError(errno.EACCES, "Permission denied", str(path))
        return real(path)

    Path("study/private").mkdir(parents=True)
    monkeypatch.setattr(Path, "iterdir", iterdir)
    assert main(command.split()) == 2
    assert "study/private: Permission denied" in capsys.readouterr().err


def test_what_a_library_prints_from_c_or_python_stays_out_of_the_result():
    program = (
        "import ctypes; from jaxfill.cli.bar import progress_bar\n"
        "with progress_bar(): ctypes.CDLL(None).printf(b'from C'); print('from Python')\n"
        "print('{}')"
    )
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert json.loads(run.stdout) == {}
    assert "from C" in run.stderr


@pytest.mark.parametrize("flags", ["--bads Oz", "--bads Cz --method spline"])
def test_no_terminal_code_in_a_name_is_printed(flags, capsys):
    data = np.random.default_rng(0).normal(size=(4, 400))
    np.savez("in.npz", data=data, sfreq=100, ch_names=["Fz", "Cz", "Pz", ESCAPE])
    main(["repair", "in.npz", f"--out={ESCAPE}.npz", *flags.split()])
    printed = "".join(capsys.readouterr())
    assert "?]0;title?" in printed
    assert "\x1b" not in printed


@pytest.fixture
def night():
    write_wfdb(Path(), "night", {"II": heart("ecg", 20, 100)[0]}, 100)
    wfdb.wrann("night", "qrs", np.arange(50, 2000, 86), ["N"] * 23, fs=100)


def test_beats_never_take_the_place_of_a_part_of_the_output(night, capsys):
    assert (
        main(["repair", "night.hea", "--out", "fixed.hea", "--beats", "fixed.qrs", "--overwrite"])
        == 2
    )
    assert "such as fixed.beats" in capsys.readouterr().err
    assert (
        main(["repair", "night.hea", "--out", "fixed.vhdr", "--beats", "fixed.vmrk", "--overwrite"])
        == 2
    )
    assert not list(Path().glob("*fixed*"))
    result = jaxfill.repair("night.hea")
    result.save("fixed.hea")
    with pytest.raises(jaxfill.InputError, match=r"fixed\.qrs"):
        result.save_beats("fixed.qrs", overwrite=True)
    assert len(wfdb.rdann("fixed", "qrs").sample) == 23


def test_the_output_and_its_beats_appear_together_or_not_at_all(night, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    command = ["repair", "night.hea", "--out", "fixed.hea", "--beats", "fixed.beats"]
    with monkeypatch.context() as patch:
        patch.setattr(beats, "encoded", interrupt)
        assert main(command) == 130
    assert not list(Path().glob("*fixed*"))
    assert main(command) == 0
    assert 20 < len(wfdb.rdann("fixed", "beats").sample) < 26
