"""What took training stays and is found again, and a result belongs to the weights that gave it."""

import json
import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from jaxfill.configs import base, loading
from jaxfill.evaluation import contestants, entries, provenance
from jaxfill.evaluation.benchmark import Benchmark, Settings
from jaxfill.io import versioned
from jaxfill.training import export, loop
from jaxfill.training.config import plain

FIRST = Path(__file__).parents[1] / "stored/1"
OWN_MODEL = """
import jaxfill
from flax import nnx
from jaxfill.configs import base
class Mine(nnx.Module):
    def __init__(self, channels, *, rngs):
        pass
def get_config():
    config = base.defaults(jaxfill.Recipe(Mine))
    config.steps = 2
    return config
"""


class Folder:
    """A benchmark's, with a trainer that only describes its run. `starts` has their names."""

    def __init__(self, root):
        self.out, self.data, self.starts, self.ending = root / "out", root / "data", [], "finished"
        self.prepare("first")

    def prepare(self, identity):
        self.data.mkdir(parents=True, exist_ok=True)
        versioned.write(self.data / "jaxfill_dataset.json", 1, {"identity": identity})
        self.identity = identity

    def train(self, config, workdir):
        self.starts.append(workdir.name)
        workdir.mkdir(parents=True, exist_ok=True)
        stored = {"config": plain(config), "data": self.identity}
        versioned.write(workdir / "experiment.json", 1, stored)
        return SimpleNamespace(ending=self.ending)

    def export(self, workdir, model):
        model.mkdir(parents=True)
        config = json.loads((workdir / "experiment.json").read_text())["config"]
        versioned.write(model / "model.json", 1, {"config": config})

    def model(self, spec="smoke", **changes):
        bench = Benchmark(Settings("neural", "data"), self.out)
        return entries.trained(bench, str(spec), lambda: self.data, changes).name

    def rename(self, old, new):
        for part in ("models", "runs"):
            (self.out / part / old).rename(self.out / part / new)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    folder = Folder(tmp_path)
    monkeypatch.setattr(loop, "train", folder.train)
    monkeypatch.setattr(export, "export", folder.export)
    return folder


@pytest.fixture
def upgrade(monkeypatch):
    """To other code, whose configs have one more key."""
    defaults = base.defaults

    def with_a_key(*arguments, **options):
        config = defaults(*arguments, **options).unlock()
        config.added = 0
        return config.lock()

    def upgrade():
        monkeypatch.setattr(provenance, "code_digest", lambda: "other")
        monkeypatch.setattr(base, "defaults", with_a_key)

    return upgrade


def test_an_upgrade_reuses_a_model_and_resumes_a_run(folder, upgrade):
    finished, folder.ending = folder.model(), "interrupted"
    with pytest.raises(KeyboardInterrupt):
        folder.model(steps=7)
    upgrade()
    folder.ending = "finished"
    assert folder.model() == finished
    resumed = folder.model(steps=7)
    assert folder.starts == [finished, resumed, resumed]


def test_another_config_or_data_set_trains_beside_the_old_model(folder):
    first = folder.model()
    assert folder.model(log_every=3, **{"data.threads": 1}) == first
    names = [first, folder.model(steps=7), folder.model(seed=1)]
    folder.prepare("second")
    names.append(folder.model())
    assert sorted(names) == sorted(path.name for path in folder.out.glob("models/*"))
    folder.prepare("first")
    shutil.rmtree(folder.out / "runs")
    assert folder.model() == first
    assert folder.starts == names


def test_data_that_the_protocol_prepares_anew_orphan_no_model(folder):
    folder.data = folder.out / "data/recordings"
    folder.prepare("first")
    finished, folder.ending = folder.model(), "interrupted"
    with pytest.raises(KeyboardInterrupt):
        folder.model(steps=7)
    folder.prepare("of a later release")
    folder.ending = "finished"
    assert folder.model() == finished
    assert folder.model(steps=7) != folder.starts[1]  # The trainer would refuse to go on there.


def test_a_user_s_model_follows_her_files_and_not_ours(folder, upgrade, tmp_path):
    (mine := tmp_path / "mine.py").write_text(OWN_MODEL)
    assert entries._files(loading.load(str(mine))) == [mine]
    first = folder.model(mine)
    upgrade()
    assert folder.model(mine) == first != folder.model(mine, added=1)
    mine.write_text(OWN_MODEL + "# changed\n")
    assert folder.model(mine) not in folder.starts[:2]
    mine.write_text(OWN_MODEL)
    assert folder.model(mine) == first


def test_a_model_follows_the_export_and_the_patterns_that_it_was_trained_from(folder, tmp_path):
    changes = {"init_from": str(tmp_path), "masks.path": str(tmp_path / "gaps.csv")}
    names = []
    for name in ("weights.npz", "gaps.csv") * 2:
        (tmp_path / name).write_text(str(len(names)))
        names.append(folder.model("bdc_mimic_ecg", **changes))
    assert len(set(names)) == 4
    assert folder.model("bdc_mimic_ecg", **changes) == names[-1]


def test_a_model_with_a_name_of_the_first_release_is_found(folder, upgrade, tmp_path):
    shutil.copytree(FIRST / "workdir", folder.out / "runs/smoke_0123abcd")
    (folder.out / "models/smoke_0123abcd").mkdir(parents=True)
    stored = json.loads((FIRST / "workdir/experiment.json").read_text())
    folder.prepare(stored["data"])
    changes = entries.flatten(stored["config"]) | {"data.electrodes": (0, 0)}
    assert folder.model(**changes) == "smoke_0123abcd"

    (mine := tmp_path / "mine.py").write_text(OWN_MODEL)
    folder.rename(folder.model(mine), "mine_0123abcd")
    upgrade()
    assert folder.model(mine) == "mine_0123abcd"
    os.utime(folder.out / "runs/mine_0123abcd/experiment.json", (0, 0))  # as if she edited since
    assert folder.model(mine) != "mine_0123abcd"


def retrain(model):
    weights = dict(np.load(model / "weights.npz"))
    np.savez(model / "weights.npz", **{name: 1.5 * x for name, x in weights.items()})


def test_a_result_is_redone_with_other_weights(tmp_path):
    for who in ("ann", "bob"):
        shutil.copytree(FIRST / "exports/bdc", tmp_path / f"of_{who}")
    (tmp_path / "mine.py").write_text(f"import jaxfill\nnet = jaxfill.load('{tmp_path}/of_ann')\n")
    bench = Benchmark(Settings("neural", "data"), tmp_path / "out")

    def results(value):
        exports = contestants.from_folder(f"{tmp_path}/of_{{participant}}")
        hers = contestants.from_callable(f"{tmp_path}/mine.py:net")
        work = [(exports, "ann"), (exports, "bob"), (hers, "ann")]
        return [bench.by(each, [who], lambda _: {"x": value}, [who])["x"] for each, who in work]

    assert results(1) == results(2) == [1, 1, 1]
    retrain(tmp_path / "of_ann")
    assert results(3) == [3, 1, 3]
