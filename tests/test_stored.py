"""What a release stored or promised still holds. `stored/N` is of format version N: never edit it.

`stored/fitted/N`, `stored/marks/N` and `stored/own/N` are the same for fitted models, tables of
marks, and the export of a user's own model.

The signals there are simulated, and the models tiny and untrained.
"""

import json
import os
import shutil
from pathlib import Path

import interface
import jax
import numpy as np
import pandas as pd
import pytest
from support import metrics

import jaxfill
from jaxfill import cli
from jaxfill.adapters import study_log
from jaxfill.data_pipelines.prepared import open_corpus
from jaxfill.evaluation import protocols, provenance, results
from jaxfill.evaluation.benchmark import Settings
from jaxfill.evaluation.metrics import nmse
from jaxfill.io import exported
from jaxfill.models.batch import Batch
from jaxfill.models.opening import open_network
from jaxfill.models.table import MODELS
from jaxfill.report import table

FIRST = Path(__file__).parent / "stored/1"
EXPORTS = sorted(path.stem for path in FIRST.glob("exports/*.npz"))


@pytest.fixture
def copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FIRST, tmp_path / "copy"))


def test_the_public_interface_is_the_released_one():
    released, current = interface.released(), set(interface.current())
    assert not released - current, "programs that users have written need these"
    assert not current - released, "if these are meant to stay, record them: see interface.py"


def test_every_model_has_a_stored_export():
    stored = {exported.read(FIRST / "exports" / name).config["model"]["name"] for name in EXPORTS}
    assert stored == set(MODELS)


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_computes_what_it_did(name):
    network, weights = open_network(FIRST / "exports" / name)
    with np.load(FIRST / f"exports/{name}.npz") as stored:
        batch = Batch(*(stored[field] for field in Batch._fields[:4]))
        for key, found in jax.jit(network.impute)(weights, batch).items():
            np.testing.assert_allclose(found, stored[f"out_{key}"], rtol=1e-3, atol=1e-4)


def test_a_recording_opens_with_its_marks_and_masks():
    recording = jaxfill.read(FIRST / "recording.npz")
    assert (recording.ch_names, recording.sfreq) == (["Fz", "Cz", "Pz", "C3", "C4", "Oz"], 32)
    marks = {(e.description, e.onset, e.ch_names) for e in recording.events}
    assert {("go", 0.5, ()), ("jaxfill filled", 1.25, ("Cz",))} < marks
    with np.load(FIRST / "recording_masks.npz") as masks:
        np.testing.assert_array_equal(masks["missing"], np.isnan(recording.get_data()))
        assert np.argwhere(masks["filled"]).tolist() == [[1, at] for at in range(40, 50)]


def key_paths(value, path=""):
    if isinstance(value, dict) and not path.endswith(("methods", "errors")):
        return {p for key, each in value.items() for p in key_paths(each, f"{path}/{key}")}
    return {p for each in value for p in key_paths(each, path)} if type(value) is list else {path}


def test_summaries_and_masks_keep_their_keys(tmp_path):
    stored = json.loads((FIRST / "summary.json").read_text())
    assert "Cz" in table.render(stored)
    data = jaxfill.read(FIRST / "recording.npz").get_data()
    data[1, 40:50] = np.nan
    result = jaxfill.repair(data, 32, ch_names=[channel["name"] for channel in stored["channels"]])
    assert key_paths(stored) <= key_paths(result.summary)
    result.save(tmp_path / "new.npz", masks=True)
    with np.load(FIRST / "recording_masks.npz") as old, np.load(tmp_path / "new_masks.npz") as new:
        assert set(old) <= set(new)
        np.testing.assert_array_equal(old["filled"], new["filled"])


def test_a_study_resumes_without_new_work(copy, capsys):
    for path in Path("repaired/logs").rglob("*.json"):
        log = json.loads(path.read_text())
        os.utime(Path("study", log["input"]), ns=(log["stamp"][1],) * 2)  # git keeps no times
    assert cli.main(["repair", "study", "--out=repaired", "--bads=Cz", "--method=neighbours"]) == 0
    assert capsys.readouterr().err.count("done before") == 4
    old, new = (pd.read_table(root / "repaired/summary.tsv") for root in (FIRST, Path()))
    pd.testing.assert_frame_equal(new[old.columns], old)


@pytest.mark.parametrize("example", ["1/gaussian", "1/robust", "1/optspace", "1/beats", "2/robust"])
def test_a_fitted_model_fills_as_it_did(example):
    folder = FIRST.with_name("fitted") / example
    with np.load(folder.with_suffix(".npz")) as stored:
        result = jaxfill.repair(stored["damaged"], method=folder, estimate="mean", max_gap=np.inf)
        gaps = np.isnan(stored["damaged"])
        assert nmse(result.data, stored["filled"], gaps) < 0.01
        if result.std is not None:
            np.testing.assert_allclose(result.std[gaps].mean(), stored["std"], rtol=0.1)


def test_a_fitted_model_of_version_1_keeps_what_it_learned_about_artifacts(tmp_path):
    jaxfill.load(FIRST.with_name("fitted") / "1/robust").save(tmp_path / "again")
    (group,) = jaxfill.load(tmp_path / "again").groups
    assert np.all(group.method.expectation(group.params).level > 0)


def test_the_notes_in_a_log_of_version_1_get_their_codes(copy):
    path = next(Path("repaired/logs").rglob("*.json"))
    log = json.loads(path.read_text())
    log["summary"]["notes"] = [
        "The model suits the eeg of this recording badly: under it, ...",
        ".",
    ]
    path.write_text(json.dumps(log))
    found = study_log.read(path)["summary"]
    assert found["notes"] == log["summary"]["notes"]
    assert [note["severity"] for note in found["coded_notes"]] == ["serious", "info"]


def test_a_table_of_marks_is_repaired():
    marks = FIRST.with_name("marks") / "1/marks.tsv"
    gaps = jaxfill.repair(FIRST / "study/ann/1.edf", marks=marks, method="linear").gaps
    assert gaps[["channel", "onset", "duration", "cause"]].values.tolist() == [
        ["Cz", 0.5, 0.25, "motion"]
    ]


def test_the_export_of_a_user_s_own_model_computes_what_it_did():
    from jaxfill.configs import loading

    folder = FIRST.with_name("own") / "1"
    with np.load(folder / "example.npz") as stored:
        method = jaxfill.load(folder / "model", recipe=loading.recipe(str(folder / "mine.py")))
        forward, weights = jaxfill.functional.network(method)
        found = forward(weights, stored["signal"], stored["missing"])["mean"]
        np.testing.assert_allclose(found, stored["mean"], rtol=1e-3, atol=1e-4)


def test_a_prepared_data_set_opens():
    corpus = open_corpus(FIRST / "data")
    assert [len(corpus.windows[name]) for name in ("train", "validation", "test")] == [28, 4, 32]
    window = corpus.windows["test"][corpus.ranges["test"]["bob"][3]]
    assert (window.recording, window.start, window.signal.shape) == ("bob/2.edf", 1.5, (6, 16))
    source = jaxfill.read(FIRST / "study/bob/2.edf").get_data()[:, 48:64]
    assert np.corrcoef(np.diff(window.signal).ravel(), np.diff(source).ravel())[0, 1] > 0.99


def test_a_workdir_exports_and_resumes(copy):
    from ml_collections import ConfigDict

    from jaxfill.configs import loading
    from jaxfill.training import loop

    assert cli.main(["export", "--workdir=workdir", "--out=model"]) == 0
    model = exported.read(Path("model"))
    assert model.validation_loss == metrics(FIRST / "workdir", "validation_loss")[4]
    model.config["data"]["electrodes"] = tuple(model.config["data"]["electrodes"])
    longer = loading.checked(ConfigDict(model.config | {"steps": 6}))
    assert loop.train(longer, Path("workdir")).step == 6
    losses = metrics(Path("workdir"))
    assert list(losses) == [1, 2, 3, 4, 5, 6]
    assert metrics(FIRST / "workdir").items() < losses.items()


def test_a_benchmark_resumes_to_the_same_table(copy):
    """Its results are of other code, so each is made again under the name that it had."""
    settings = Settings("neural", "data", quick=True, most=1)
    results.write(protocols.run(settings, Path("benchmark"), ["three_neighbours"]))
    cached = [{path.name for path in root.glob("benchmark/finished/*")} for root in (FIRST, Path())]
    assert cached[0] == cached[1] != set()
    for name in cached[0]:
        with np.load(Path("benchmark/finished", name)) as result:
            assert result["code_digest"] == provenance.code_digest()
    old, new = (pd.read_csv(root / "benchmark/results.csv") for root in (FIRST, Path()))
    pd.testing.assert_frame_equal(new[old.columns], old)
