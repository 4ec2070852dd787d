"""A user's own `jaxfill.Recipe`, with all that an NNX module may hold."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from support import heart, metrics, repair

import jaxfill
from jaxfill import InputError, cli
from jaxfill.configs import base, loading
from jaxfill.io import exported
from jaxfill.models.batch import hidden_mse
from jaxfill.training import batches, export, loop, synthetic
from jaxfill.training.experiment import Experiment

CHANNELS = ["Fz", "Cz", "Pz", "C3", "C4"]


class Calls(nnx.Variable):
    pass


class Stateful(nnx.Module):
    def __init__(self, channels, width=6, *, shift=-1.0, activation=nnx.tanh, rngs):
        self.norm = nnx.BatchNorm(channels, momentum=0.5, rngs=rngs)
        self.first = nnx.Linear(channels, width, rngs=rngs)
        self.dropout = nnx.Dropout(0.3, rngs=rngs)
        self.last = nnx.Linear(width, channels, param_dtype=jnp.bfloat16, rngs=rngs)
        self.calls = Calls(0)
        self.gain = nnx.Variable(jnp.full((1, width), 0.7))
        self.table = jnp.linspace(0.1, 1, width)[None]
        self.shift, self.activation = shift, activation

    def __call__(self, signal, missing):
        self.calls[...] += 1
        features = self.activation(self.first(self.norm(signal.mT + self.shift)))
        return self.last(self.dropout(features * self.gain[...] * self.table)).mT


RECIPE = jaxfill.Recipe(Stateful)


def config_of(recipe=RECIPE, **changes):
    config = base.defaults(recipe)
    config.update_from_flattened_dict(
        {
            "steps": 6,
            "log_every": 1,
            "validation_windows": 16,
            "data.simulated": 1,
            "data.window": 32,
            "data.channels": ",".join(CHANNELS),
            "optimiser.learning_rate": 1e-2,
            "optimiser.weight_decay": 0.1,
        }
        | {key.replace("__", "."): value for key, value in changes.items()}
    )
    return loading.checked(config)


def first_batch(experiment):
    stream = batches.training(experiment.selection, experiment.config, 0, experiment.share)
    batch = next(stream)
    stream.close()
    return batch


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    home = tmp_path_factory.mktemp("own")
    loop.train(config_of(), home / "run")
    export.export(home / "run", home / "model")
    return home


def damaged(eeg):
    missing = np.zeros(eeg.data.shape, bool)
    missing[eeg.ch_names.index("Cz"), 500:900] = True
    return missing


def test_only_parameters_are_trained_and_state_is_kept(trained):
    weights = exported.read(trained / "model").weights
    assert weights["calls"] == 6
    np.testing.assert_array_equal(weights["gain"], np.full((1, 6), 0.7, np.float32))
    np.testing.assert_allclose(weights["table"], np.linspace(0.1, 1, 6)[None], rtol=1e-6)
    assert (weights["norm.scale"] != 1).all()
    np.testing.assert_allclose(weights["norm.mean"], -1, atol=0.4)
    assert not [name for name in weights if "dropout" in name]


def test_batch_norm_takes_the_statistics_of_the_whole_batch():
    def loss(model, truth, hidden, key):
        return model(truth.signal, truth.missing).mean()

    experiment = Experiment(config_of(jaxfill.Recipe(Stateful, loss=loss)))
    batch = first_batch(experiment)
    # A window's own variance knows nothing of these offsets.
    batch = batch._replace(signal=batch.signal + np.arange(16, dtype=np.float32)[:, None, None])
    steps = experiment.steps
    state, _ = steps.train(steps.init({}), batch, np.zeros(16, np.int8), steps.draw)
    mean, variance = batch.signal.mean(axis=(0, 2)) - 1, batch.signal.var(axis=(0, 2))
    np.testing.assert_allclose(state.weights["norm.mean"], mean / 2, rtol=1e-4)
    np.testing.assert_allclose(state.weights["norm.var"], (1 + variance) / 2, rtol=1e-4)


def test_dropout_differs_by_step_and_window_and_is_off_in_validation():
    def loss(model, truth, hidden, key):
        kept = (model.dropout(jnp.ones(200)) > 0).mean()
        spread = jnp.abs(kept - jax.lax.pmean(kept, "batch"))
        return 0 * model.first.bias[0], {"kept": kept, "spread": spread}

    experiment = Experiment(config_of(jaxfill.Recipe(Stateful, loss=loss)))
    steps, batch = experiment.steps, first_batch(experiment)
    state, first = steps.train(steps.init({}), batch, np.zeros(16, np.int8), steps.draw)
    state, second = steps.train(state, batch, np.zeros(16, np.int8), steps.draw)
    assert first["kept"] != second["kept"]
    assert first["kept"] == pytest.approx(0.7, abs=0.03)
    assert first["spread"] > 0.01
    assert steps.score(state.weights, batch, 0, steps.draw)["kept"] == 16


def test_a_resumed_run_is_the_unbroken_one(trained, tmp_path):
    for steps in (3, 6):
        loop.train(config_of(steps=steps), tmp_path)
    assert metrics(tmp_path) == metrics(trained / "run")


def test_a_change_of_code_that_does_not_fit_is_refused_and_loses_nothing(trained):
    class Wider(Stateful):
        def __init__(self, channels, width=6, *, shift=-1.0, rngs):
            super().__init__(channels, width + 1, rngs=rngs)

    Wider.__name__ = "Stateful"
    before = (trained / "run" / exported.PROGRAM).read_bytes()
    with pytest.raises(InputError, match="the model's code has changed"):
        loop.train(config_of(jaxfill.Recipe(Wider), steps=9), trained / "run")
    assert (trained / "run" / exported.PROGRAM).read_bytes() == before
    with pytest.raises(InputError, match="do not fit its recipe"):
        jaxfill.load(trained / "model", recipe=jaxfill.Recipe(Wider))


def test_the_program_the_recipe_and_a_fitted_model_repair_alike(trained, eeg, tmp_path):
    missing = damaged(eeg)
    by_program = repair(eeg, missing, method=trained / "model")
    assert by_program.summary["channels"][eeg.ch_names.index("Cz")]["methods"].keys() == {
        "Stateful"
    }
    by_recipe = repair(eeg, missing, method=jaxfill.load(trained / "model", recipe=RECIPE))
    np.testing.assert_allclose(by_recipe.data, by_program.data, atol=1e-3 * eeg.data.std())
    options = {"ch_names": eeg.ch_names, "method": jaxfill.load(trained / "model", recipe=RECIPE)}
    jaxfill.fit(eeg.data, eeg.sfreq, mask=missing, **options).save(tmp_path / "fitted")
    again = repair(eeg, missing, method=tmp_path / "fitted")
    np.testing.assert_allclose(again.data, by_program.data, atol=1e-3 * eeg.data.std())


def test_an_export_names_no_code_and_opens_without_it(trained, tmp_path):
    description = (trained / "model/model.json").read_text()
    assert json.loads(description)["config"]["model"]["recipe"] == RECIPE.traits._asdict()
    assert Path(__file__).stem not in description
    assert b".py" not in (trained / "model" / exported.PROGRAM).read_bytes()
    program = (
        "import sys, jaxfill, numpy as np\n"
        "forward, weights = jaxfill.functional.network(sys.argv[1])\n"
        "print(forward(weights, np.ones((5, 32)), np.eye(5, 32, dtype=bool))['mean'].shape)"
    )
    printed = subprocess.check_output(
        [sys.executable, "-I", "-c", program, trained / "model"], cwd=tmp_path, env=os.environ
    )
    assert printed.strip() == b"(5, 32)"


def test_a_damaged_program_points_to_the_recipe(trained, tmp_path):
    export.export(trained / "run", tmp_path / "model")
    (tmp_path / "model" / exported.PROGRAM).write_bytes(b"of another JAX")
    with pytest.raises(InputError, match="Give the model's recipe"):
        jaxfill.load(tmp_path / "model")
    assert jaxfill.load(tmp_path / "model", recipe=RECIPE).name == "Stateful"
    export.export(trained / "run", tmp_path / "model", overwrite=True, recipe=RECIPE)
    assert jaxfill.load(tmp_path / "model").name == "Stateful"


class Unsure(nnx.Module):
    def __init__(self, channels, *, rngs):
        self.conv = nnx.Conv(channels, 2 * channels, 5, rngs=rngs)


def with_variance(model, batch):
    # A list's length must be an integer, which the symbolic size of a batch is not.
    signal = jnp.stack([batch.signal[row] for row in range(len(batch.signal))])
    mean, level = jnp.split(model.conv(signal.mT).mT, 2, axis=1)
    return {"mean": mean, "variance": jnp.exp(level)}


def of_mean(model, truth, hidden, key, weight=1.0):
    return weight * hidden_mse(with_variance(model, truth.without(hidden))["mean"], truth, hidden)


def test_a_model_of_one_channel_gives_error_bars(eeg, tmp_path):
    recipe = jaxfill.Recipe(Unsure, loss=of_mean, impute=with_variance, has_std=True)
    loop.train(config_of(recipe, steps=1, data__separate_channels=True, loss__weight=2.0), tmp_path)
    export.export(tmp_path, tmp_path / "model")
    missing = damaged(eeg)
    assert (repair(eeg, missing, method=tmp_path / "model").std[missing] > 0).all()


def test_a_model_without_a_program_trains_and_repairs_by_its_recipe(eeg, tmp_path, capsys):
    def on_host(model, batch):
        signal = jax.pure_callback(np.negative, batch.signal, batch.signal)
        return {"mean": model(signal, batch.missing)}

    recipe = jaxfill.Recipe(Stateful, impute=on_host)
    loop.train(config_of(recipe, steps=1), tmp_path)
    assert "cannot be written as a StableHLO program" in capsys.readouterr().err
    export.export(tmp_path, tmp_path / "model")
    with pytest.raises(InputError, match="without a program"):
        jaxfill.load(tmp_path / "model")
    result = repair(eeg, damaged(eeg), method=jaxfill.load(tmp_path / "model", recipe=recipe))
    assert np.isfinite(result.data).all()


@pytest.mark.parametrize(
    ("options", "changes", "message"),
    [
        ({"has_std": True}, {}, "must give .*'variance'"),
        ({"impute": lambda model, batch: {"mean": batch.signal.mT}}, {}, r"gives .*\(2, 32, 5\)"),
        ({"loss": lambda model, truth, hidden, key: truth.signal}, {}, "must return a scalar"),
        ({"loss": lambda model, truth, hidden, key, size: 0}, {}, "cannot take `size`"),
        ({"serves": "all"}, {}, "Unknown serves"),
        ({}, {"remat": True}, "takes no `remat`"),
    ],
)
def test_a_wrong_recipe_is_refused(options, changes, message, tmp_path):
    with pytest.raises(InputError, match=message):
        loop.train(config_of(jaxfill.Recipe(Stateful, **options), **changes), tmp_path)


def test_bfloat16_reaches_the_layers_of_a_model_that_takes_no_dtype():
    run = Experiment(config_of(precision="bfloat16"))
    text = jax.jit(run.network.impute).lower(run.network.shapes, synthetic.batch(run)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert [line.count("xbf16>") for line in products] == [3, 3]

    class Bare(nnx.Module):
        def __init__(self, channels, *, rngs):
            self.gain = nnx.Param(jnp.ones((channels, 1)))

    with pytest.raises(InputError, match="takes no `dtype` and has no layer"):
        Experiment(config_of(jaxfill.Recipe(Bare), precision="bfloat16"))


def test_a_config_imports_its_neighbours_and_joins_the_benchmark(tmp_path):
    from jaxfill.evaluation import entries

    layers = tmp_path / "her_layers.py"
    layers.write_text(
        "from flax import nnx\n"
        "class Linear(nnx.Module):\n"
        "    def __init__(self, channels, *, rngs):\n"
        "        self.mix = nnx.Linear(channels, channels, rngs=rngs)\n"
        "    def __call__(self, signal, missing):\n"
        "        return self.mix(signal.mT).mT\n"
    )
    (tmp_path / "hers.py").write_text(
        "import her_layers, jaxfill\n"
        "from jaxfill.configs import base\n"
        "def get_config():\n"
        "    config = base.defaults(jaxfill.Recipe(her_layers.Linear, serves='one'))\n"
        "    config.steps, config.validation_windows = 2, 4\n"
        "    return config\n"
    )
    data = Path(__file__).parents[1] / "stored/1/data"
    flags = [f"--data={data}", f"--out={tmp_path}/out", f"--methods={tmp_path}/hers.py", "--quick"]
    assert cli.main(["benchmark", "neural", "--most=1", *flags]) == 0
    assert ",hers," in (tmp_path / "out/results.csv").read_text()
    config = loading.load(f"{tmp_path}/hers.py")
    before = entries._digest(config)
    layers.write_text(layers.read_text() + "# changed\n")
    assert entries._digest(config) != before


def test_pulse_trains_a_config_on_her_own_ecg(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("arrays/ann").mkdir(parents=True)
    for day in (1, 2):
        np.save(f"arrays/ann/{day}.npy", heart("ecg", 60, 125, seed=day)[0])
    Path("hers.py").write_text(
        "import jaxfill\n"
        "from flax import nnx\n"
        "from jaxfill.configs import base\n"
        "class Smooth(nnx.Module):\n"
        "    def __init__(self, channels, *, rngs):\n"
        "        self.conv = nnx.Conv(channels, channels, 9, rngs=rngs)\n"
        "    def __call__(self, signal, missing):\n"
        "        return self.conv(signal.mT).mT\n"
        "def get_config():\n"
        "    config = base.defaults(jaxfill.Recipe(Smooth), 'transient')\n"
        "    config.steps, config.validation_windows = 2, 4\n"
        "    return config\n"
    )
    flags = ["--source=arrays", "--data_dir=data", "--sfreq=125", "--kind=ecg"]
    assert cli.main(["prepare", "recordings", *flags]) == 0
    assert cli.main(["benchmark", "pulse", "--data=data", "--out=out", "--methods=hers.py"]) == 0
    assert ",hers," in Path("out/results.csv").read_text()
