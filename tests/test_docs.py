"""The examples of the manual, run on simulated files with the names that they use."""

import importlib
import json
import re
import shlex
import shutil
import sys
import textwrap
import types
from pathlib import Path

import edfio
import numpy as np
import pandas as pd
import pytest
from absl import flags
from support import heart, repair, scattered, write_edf, write_wfdb

import jaxfill
from jaxfill import cli
from jaxfill.configs import loading
from jaxfill.io import formats
from jaxfill.methods.table import METHODS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
# Its examples need a public data set. The tests of the protocols and models run the like.
PAPERS = ROOT / "docs/papers.md"
BRIEFLY = ["--config.steps=2", "--config.model.width=8", "--config.validation_windows=4"]
EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```|^ {4}(?:\.venv/bin/)?(?P<command>(?:jaxfill |launch/)[^\n]*)",
    re.MULTILINE | re.DOTALL,
)


def examples(page):
    """Code as text, and commands as lists of arguments."""
    for found in EXAMPLE.finditer(page.read_text().replace("\\\n", "")):
        program, *words = shlex.split(found["command"] or "python", comments=True)
        if program == "launch/train.sh":
            words = ["train", f"--config={ROOT / words[0]}", f"--workdir={words[1]}", *words[2:]]
        yield found["code"] or words


def run(page, containing=None):
    names = {}
    for example in examples(page):
        if containing and containing not in example:
            continue
        if isinstance(example, str) and (file := re.match(r"# (\w+\.py)\n", example)):
            Path(file[1]).write_text(example)
        elif isinstance(example, str):
            exec(compile(example, page.name, "exec"), names)
        elif "DATASET" not in example:
            assert cli.main(example + BRIEFLY * (example[0] == "train")) == 0, example


@pytest.fixture(scope="module")
def inputs(eeg, tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    for name in (
        "run",
        "new",
        "S001R03",
        "study/ann/1",
        "study/ann/2",
        "bids/sub-1/eeg/sub-1_task-rest_eeg",
    ):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        write_edf(folder / f"{name}.edf", eeg)
    cues = [edfio.EdfAnnotation(at, None, "usual" if at % 3 else "rare") for at in range(1, 28)]
    write_edf(folder / "oddball.edf", eeg, annotations=cues)
    (folder / "bids/dataset_description.json").write_text('{"Name": "a", "BIDSVersion": "1.9.0"}')
    times = pd.Index(np.arange(eeg.data.shape[1]) / eeg.sfreq, name="time")
    pd.DataFrame(eeg.data.T, times, eeg.ch_names).to_csv(folder / "run.csv")
    ecg = heart("ecg", 60, 100)[0]
    ecg[3000:3150] = np.nan
    write_wfdb(folder, "night", {"II": ecg}, 100)
    return folder


@pytest.fixture
def folder(inputs, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(inputs, tmp_path / "here"))


@pytest.mark.parametrize(
    "page",
    [
        page
        for page in PAGES
        if any(examples(page)) and page.stem not in {"CONTRIBUTING", "training", "papers"}
    ],
    ids=lambda page: page.stem,
)
def test_a_page_s_examples_run(page, inputs, folder):
    run(page)


@pytest.mark.slow
def test_the_examples_of_training_run_and_then_those_of_a_newcomer(folder):
    run(ROOT / "docs/training.md")
    assert jaxfill.read("fixed.edf").estimated
    Path("study/ann").rename("study/bob")
    assert cli.main(["prepare", "recordings", "--source=study", "--data_dir=newcomer"]) == 0
    run(PAPERS, containing="runs/newcomer")
    layout = json.loads(Path("runs/newcomer/experiment.json").read_text())["layout"]
    assert [who["name"] for who in layout["participants"]] == ["ann", "bob"]


def test_the_readme_trains_by_the_commands_of_the_guide():
    commands = re.search(r"```sh\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    assert textwrap.indent(commands, "    ") in (ROOT / "docs/training.md").read_text()


def test_the_readme_leads_to_every_page():
    linked = set(re.findall(r"\]\(([^)#]*)", (ROOT / "README.md").read_text()))
    assert {str(page.relative_to(ROOT)) for page in PAGES} - linked == {"README.md"}


def test_examples_that_need_a_public_data_set_have_valid_flags():
    for example in examples(PAPERS):
        if isinstance(example, str):
            exec(example, names := {})
            assert names["fill"](np.array([[1.0, np.nan, 3.0]]), 1).tolist() == [[1, 2, 3]]
            continue
        importlib.import_module(f"jaxfill.cli.{example[0]}").define(values := flags.FlagValues())
        rest = values(example, known_only=example[0] == "train")[1:]
        if example[0] == "train":
            assert all(word.startswith("--config.") for word in rest)
            assert loading.load(values.config, rest).data.path
        else:
            assert len(rest) <= 1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / (name or page.name)
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


@pytest.fixture(scope="module")
def contributed():
    module = types.ModuleType("jaxfill.io.f32")
    for code in examples(ROOT / "CONTRIBUTING.md"):
        exec(code, vars(module))
    return module


def test_a_method_is_added_as_described(contributed, eeg, monkeypatch):
    monkeypatch.setitem(METHODS, "median", contributed.Median)
    missing = scattered(eeg.data.shape)
    result = repair(eeg, missing, method="median")
    row = missing.any(axis=1).argmax()
    assert result.data[row, missing[row]] == pytest.approx(np.median(eeg.data[row, ~missing[row]]))


def test_a_format_is_added_as_described(contributed, eeg, tmp_path, monkeypatch):
    line = re.search(r'`(".f32": .*?)`', (ROOT / "CONTRIBUTING.md").read_text())[1]
    monkeypatch.setitem(formats.FORMATS, *eval(f"{{{line}}}", vars(formats)).popitem())
    monkeypatch.setitem(sys.modules, contributed.__name__, contributed)
    result = repair(eeg, scattered(eeg.data.shape), method="linear")
    result.save(tmp_path / "new.f32")
    found = jaxfill.read(tmp_path / "new.f32", eeg.sfreq).get_data()
    np.testing.assert_array_equal(found, result.data.astype(np.float32))
