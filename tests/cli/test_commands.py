import json
import re
import subprocess
import sys

import edfio
import mne
import numpy as np
import pytest
from support import write_edf

from jaxfill import cli
from jaxfill.cli import main


@pytest.fixture
def folder(eeg, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_edf(tmp_path / "in.edf", eeg)
    write_edf(tmp_path / "earlier.edf", eeg)
    write_edf(tmp_path / "flat.edf", eeg, 0 * eeg.data)
    (tmp_path / "text.edf").write_text("not a recording")
    (tmp_path / "link.edf").symlink_to("in.edf")
    return tmp_path


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("repair gone.edf --out out.edf", "no file gone.edf"),
        ("repair text.edf --out out.edf", "ends inside its header"),
        ("repair . --out out.edf", "is a folder"),
        ("repair flat.edf --out out.edf", "no observed sample"),
        ("repair in.edf --out out.edf --bads Cz,C33", "Did you mean 'C3'"),
        ("repair in.edf --out out.edf --bads Cz, C3", "without spaces"),
        ("repair in.edf --out out.edf --method magic", "Unknown method 'magic'"),
        ("repair in.edf --out out.edf --max_gap long", "max_gap"),
        ("repair in.edf --out out.edf --bad Cz", "Did you mean: bads"),
        ("repair in.edf --out out.edf --history gone.edf", "history cannot be used"),
        ("repair in.edf --out out.docx", "Unknown output type '.docx'"),
        ("repair in.edf --out nowhere/out.edf", "no folder nowhere"),
        ("repair in.edf --out text.edf", "exists.*--overwrite"),
        ("repair in.edf --out in.edf --overwrite", "is an input"),
        ("repair in.edf --out link.edf --overwrite", "is an input"),
        ("repair in.edf --out earlier.edf --history earlier.edf --overwrite", "is an input"),
        ("repair in.edf", "Name the output"),
        ("repair --out out.edf", "one input file"),
        ("repiar in.edf", "Did you mean 'repair'"),
        ("demo --out in.edf", "Cannot make the folder"),
    ],
)
def test_a_mistake_exits_2_with_its_cause_and_writes_nothing(folder, capsys, command, message):
    before = contents(folder)
    assert main(command.split()) == 2
    printed = capsys.readouterr()
    assert re.search(message, printed.err)
    assert printed.out == ""
    assert contents(folder) == before


def test_the_table_and_the_json_tell_the_same(folder, capsys):
    command = ["repair", "in.edf", "--bads", "cz", "--bads=C3", "--out", "out.edf"]
    assert main(command) == 0
    table = capsys.readouterr().out
    assert main([*command, "--json", "--overwrite"]) == 0
    summary = json.loads(capsys.readouterr().out)

    filled = [entry for entry in summary["channels"] if entry["filled_seconds"]]
    assert [entry["name"] for entry in filled] == ["C3", "Cz"]
    assert summary["format_version"] == 1
    for entry in filled:
        row = rf"{entry['name']} +marked 30 s +30 s +- +gaussian +{entry['explained']:.0%}"
        assert re.search(row, table)


@pytest.mark.slow
def test_the_demo_beats_the_spline_and_saves_a_picture(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path / "new")]) == 0
    printed = capsys.readouterr().out
    errors = np.array(re.findall(r" (\d\.\d{3}) +(\d\.\d{3}) +\d+%", printed), float)
    assert "Simulated" in printed
    assert "MIT-BIH" in printed
    assert errors.shape == (5, 2)
    assert np.all(errors[:, 0] < errors[:, 1])
    for name in ("simulated_eeg.png", "real_ecg.png"):
        assert (tmp_path / "new" / name).read_bytes().startswith(b"\x89PNG")


def test_the_demo_says_how_to_get_its_ecg(tmp_path, monkeypatch):
    from jaxfill.cli.demo.ecg import run_ecg_demo

    monkeypatch.setitem(sys.modules, "sleepecg", None)
    assert "pip install '.[demo]'" in run_ecg_demo(tmp_path / "ecg.png")


def test_help_loads_no_heavy_library():
    program = (
        "import sys; from jaxfill.cli import main; main(['repair', '--help']);"
        "print(sorted({'jax', 'mne', 'numpy'} & set(sys.modules)))"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert "--bads" in printed
    assert printed.endswith("[]\n")


def test_a_real_file_is_repaired_end_to_end(data_dir, tmp_path):
    source, out = data_dir / "eegmmidb/S001/S001R03.edf", tmp_path / "fixed.edf"
    command = [sys.executable, "-m", "jaxfill", "repair", source, "--bads", "Cz,C3", "--out", out]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr

    before, after = edfio.read_edf(source), edfio.read_edf(out)
    for old, new in zip(before.signals, after.signals, strict=True):
        if old.label in ("Cz..", "C3.."):
            assert 0.95 < np.corrcoef(old.data, new.data)[0, 1] < 1
        else:
            np.testing.assert_array_equal(new.digital[:19918], old.digital[:19918])
    assert before.annotations == after.annotations
    epochs = mne.make_fixed_length_epochs(mne.io.read_raw_edf(out), 5.0, preload=True)
    assert len(epochs) == 25


@pytest.mark.parametrize("command", cli._COMMANDS)
def test_each_command_s_help_has_an_example_and_only_its_own_flags(command, capsys):
    assert main([command, "--help"]) == 0
    printed = capsys.readouterr().out
    assert printed.startswith(f"Usage: jaxfill {command}")
    assert f"\n    jaxfill {command}" in printed
    assert not re.search("helpfull|logtostderr|flagfile|pdb", printed)


def test_the_version_names_the_backend(capsys):
    assert main(["--version"]) == 0
    assert re.fullmatch(
        r"jaxfill \S+, with JAX \S+ on (cpu|gpu|tpu): .+\n", capsys.readouterr().out
    )
