from pathlib import Path

import jax
import numpy as np
import pytest
from support import metrics, tiny_config

from jaxfill import InputError, cli
from jaxfill.configs import loading
from jaxfill.models.batch import blank_batch
from jaxfill.training import figures, loop, workdir
from jaxfill.training.experiment import Experiment

ROOT = Path(__file__).parents[2]
SHIPPED = [f.stem for f in sorted(ROOT.glob("configs/*.py")) if "def get_config" in f.read_text()]


def train(folder, *flags):
    return cli.main(["train", "--config=smoke", f"--workdir={folder}", *flags])


@pytest.fixture
def no_compiling(monkeypatch):
    monkeypatch.setattr(loop, "_run", lambda *_: pytest.fail("training began"))


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--config.optimiser.learning_rte=1", "Did you mean 'optimiser.learning_rate'"),
        ("--config.steps=many", "many"),
        ("--steps=3", "Unknown flag --steps=3"),
        ("--config.batch_size=0", "batch_size must be at least 1"),
        ("--config.optimiser.accumulate=3", "does not divide"),
        ("--config.optimiser.schedule=cos", "Unknown optimiser.schedule"),
        ("--config.precision=half", "Unknown precision"),
        ("--config.masks.most=2", "between 0 and 1"),
        ("--config.data.path=nowhere", "no prepared data set in"),
        ("--config.data.window=9999", "stored windows have 320"),
        ("--config.data.participants=ann", "Unknown participant 'ann'"),
        ("--config.model.name=cnnae", "serves one participant"),
        ("--config.own_layers_only", "needs the model m_cnnae, and an export"),
        ("--config=smok", "Did you mean 'smoke'"),
    ],
)
def test_a_mistake_is_refused_before_anything_compiles(
    tmp_path, capsys, no_compiling, flag, message
):
    assert train(tmp_path / "run", flag) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


def test_a_misspelt_key_in_a_file_is_refused(tmp_path):
    (tmp_path / "mine.py").write_text(
        "from ml_collections import ConfigDict\n"
        "def get_config(): return ConfigDict({'model': {'name': 'cnnae', 'widht': 3}})"
    )
    with pytest.raises(InputError, match=r"Did you mean 'model\.width'"):
        loading.load(str(tmp_path / "mine.py"))


def test_a_workdir_of_another_experiment_or_in_use_is_refused(tmp_path, capsys, no_compiling):
    running = Experiment(tiny_config())
    with workdir.claimed(tmp_path, running.config, running.selection):
        assert train(tmp_path) == 2
        assert "Another run is using" in capsys.readouterr().err
    before = (tmp_path / "experiment.json").read_bytes()
    assert train(tmp_path, "--config.model.width=8") == 2
    assert "another experiment: model.width was 16, not 8" in capsys.readouterr().err
    assert (tmp_path / "experiment.json").read_bytes() == before


@pytest.mark.slow
def test_a_loss_that_is_not_finite_stops_the_run_and_keeps_the_last_good_checkpoint(
    tmp_path, capsys, monkeypatch
):
    # The update of step 10 ruins the weights, just as a checkpoint is due.
    monkeypatch.setattr(
        "jaxfill.training.optimiser.schedule",
        lambda *_: lambda step: jax.numpy.where(step < 9, 1e-3, 1e30),
    )
    assert train(tmp_path / "run", "--config.checkpoint_every=5") == 1
    assert "not finite at step 10" in capsys.readouterr().err
    assert [path.name for path in tmp_path.glob("run/checkpoints/*")] == ["5"]
    assert np.isfinite(list(metrics(tmp_path / "run").values())).all()


def test_the_latest_and_the_best_checkpoint_are_kept(tmp_path, monkeypatch):
    losses = iter([3.0, 1.0, 2.0, 4.0, 1.5])
    monkeypatch.setattr(loop, "_validate", lambda *_, **__: {"validation_loss": next(losses)})
    for steps in (12, 16):
        outcome = loop.train(
            tiny_config(steps=steps, validate_every=4, checkpoint_every=3), tmp_path
        )
        assert (outcome.latest, outcome.best) == (steps, 8)
        assert {int(path.name) for path in tmp_path.glob("checkpoints/*")} == {8, steps}


def test_validation_s_figures_are_the_papers():
    rng = np.random.default_rng(0)
    truth = blank_batch((1, 4, 50))._replace(signal=rng.normal(3, 2, (1, 4, 50)).astype("f4"))
    estimate = truth.signal + rng.normal(size=(1, 4, 50)).astype("f4")
    hidden = np.zeros((1, 4, 50), bool)
    hidden[0, 0], hidden[0, 1, 10:30], hidden[0, 2], estimate[0, 2] = True, True, True, 1.0

    def of(kind):
        sums = figures.sums(*jax.device_put((estimate, truth, hidden)), kind)
        return figures.means({name: float(x) for name, x in sums.items()})

    pairs = [(estimate[0, c, hidden[0, c]], truth.signal[0, c, hidden[0, c]]) for c in (0, 1)]
    error = (estimate - truth.signal)[0]
    assert of("eeg") == pytest.approx(
        {
            "correlation": sum(np.corrcoef(*pair)[0, 1] for pair in pairs) / 3,
            "gap_mse": np.mean(error[hidden[0]] ** 2),
        },
        rel=1e-5,
    )
    scale = np.abs(truth.signal[0] - truth.signal[0].mean(axis=1, keepdims=True)).max(axis=1)
    scaled = (error / scale[:, None])[hidden[0]]
    assert of("ppg")["gap_mse"] == pytest.approx(np.mean(scaled**2), rel=1e-5)
    hidden[:] = False
    assert of("eeg") == {}


@pytest.mark.parametrize("name", [*SHIPPED, "bdc:extended", "naomi_small:extended"])
def test_every_shipped_config_makes_a_training_step(name, tmp_path):
    options = {"data__simulated": 1, "data__window": 64, "data__channels": "Cz"}
    if "mimic" in name:
        options["masks__path"] = tmp_path / "gaps.csv"
        options["masks__path"].write_text('"(1, 9)","(0, 1)"')
    if "xresnet" in name:
        options["model__classes"] = "form:A,form:B"
    experiment = Experiment(tiny_config(name, **options))
    assert experiment.total > 0
    assert experiment.steps.abstract.weights.keys() == experiment.network.shapes.keys()
