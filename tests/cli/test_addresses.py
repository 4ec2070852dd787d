"""An address is refused wherever a path is taken."""

from pathlib import Path

import numpy as np
import pytest

import jaxfill
from jaxfill.cli import main
from jaxfill.core import paths

ADDRESS = "memory://bucket/a"
STORED = Path(__file__).parents[1] / "stored/1"
DATA = np.random.default_rng(0).normal(size=(2, 100))


@pytest.fixture(autouse=True)
def nothing_is_made(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "line",
    [
        "repair @.edf --out a.edf",
        "repair ~/study/ann/1.edf --out @.edf",
        "repair ~/study --out @",
        *(f"repair ~/study --out a --{flag} @" for flag in ("positions", "history", "method")),
        "repair ~/study/ann/1.edf --out a.edf --report @.html",
        "inspect @.edf",
        "demo --out @",
        "patterns @.edf --out a.csv",
        "patterns ~/study/ann/1.edf --out @.csv",
        "export --workdir @ --out a",
        "export --workdir ~/workdir --out @",
        "train --config smoke --workdir @",
        "train --config @.py --workdir a",
        "train --config smoke --workdir a --config.data.path=@",
        "train --config smoke --workdir a --config.init_from=@",
        "train --config bdc_mimic_ppg --workdir a --config.masks.path=@",
        "prepare recordings --source @ --data_dir a",
        "prepare ptbxl --source @ --data_dir a",
        "prepare recordings --source ~/study --data_dir @",
        "benchmark neural --data @ --out a",
        "benchmark neural --data ~/data --out @",
        "benchmark neural --data ~/data --out a --methods @",
        "benchmark pulse --data ~/data --out a --patterns @",
        "benchmark diagnosis --data ~/data --out a --classifier @",
    ],
)
def test_a_command_refuses_an_address(line, capsys):
    words = [word.replace("@", ADDRESS).replace("~", str(STORED)) for word in line.split()]
    assert main(words) == 2
    assert "is an address" in capsys.readouterr().err


@pytest.mark.parametrize("form", [str, Path])
@pytest.mark.parametrize(
    "call",
    [
        jaxfill.read,
        jaxfill.load,
        jaxfill.repair,
        lambda name: jaxfill.repair(DATA, 100, method=name),
        lambda name: jaxfill.repair(DATA, 100, method="linear", positions=name),
        lambda name: jaxfill.repair(DATA, 100, method="linear", history=name),
        lambda name: jaxfill.repair(DATA, 100, method="linear").save(name),
        lambda name: jaxfill.repair(DATA, 100, method="linear").report(name),
    ],
)
def test_a_function_refuses_an_address(call, form):
    with pytest.raises(jaxfill.InputError, match="is an address"):
        call(form(f"{ADDRESS}.edf"))


def test_a_local_name_may_hold_a_colon(tmp_path):
    assert paths.local("12:30/run.edf") == Path("12:30/run.edf")
    assert paths.local("day:2.edf") == Path("day:2.edf")
    assert paths.local(paths.local("./memory:/a")) == tmp_path / "memory:/a"
