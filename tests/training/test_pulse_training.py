"""The PulseImpute models through the trainer, an export, and a repair. The pulses are simulated."""

import jax
import numpy as np
import pytest
from support import metrics, prepare, pulses, tiny_config, write_wfdb

import jaxfill
from jaxfill import InputError
from jaxfill.io import exported
from jaxfill.training import batches, loop
from jaxfill.training.experiment import Experiment
from jaxfill.training.export import export

SMALL = {"data__window": 60, "batch_size": 8, "validation_windows": 8, "log_every": 1}
SMALL |= {"optimiser__warmup_steps": 10, "optimiser__learning_rate": 1e-2, "model__width": 16}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pulses")
    for seed in range(12):
        write_wfdb(folder, f"r{seed}", {"PLETH": pulses(300, 100, seed)}, 100)
    prepare("mimic", folder, folder / "data", config="ppg")
    return folder / "data"


def config_of(name, data, **changes):
    return tiny_config(name, **(SMALL | {"data__path": data, "data__channels": "PPG"} | changes))


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("bdc_small", {"model__layers": 1, "model__dilations": "(1,2)", "model__reach": 8}),
        ("deepmvi_small", {"model__layers": 1, "model__feedforward": 32}),
        ("brits_small", {}),
        ("naomi_small", {"model__longest_step": 4, "adversarial__steps": 0}),
    ],
)
@pytest.mark.slow
def test_a_trained_model_repairs_any_channel_of_its_kind(data, tmp_path, name, changes):
    loop.train(config_of(name, data, steps=400, **changes), tmp_path / "run")
    export(tmp_path / "run", tmp_path / "model")
    truth = 300 + 40 * pulses(20, 125, seed=99)
    missing = np.arange(len(truth)) % 47 < 5
    options = {"kind": "ppg", "ch_names": ["finger"], "method": tmp_path / "model"}
    result = jaxfill.repair(np.where(missing, np.nan, truth), 125, **options)
    assert np.mean((result.data - truth)[missing] ** 2) < 0.25 * truth.var()
    assert list(result.summary["channels"][0]["methods"]) == [
        name.replace("bdc", "transformer")[:-6]
    ]

    if name.startswith(("brits", "naomi")):
        with pytest.raises(InputError, match="has no attention"):
            jaxfill.plot_attention(tmp_path / "model", truth, 125, at=1)
    else:
        figure = jaxfill.plot_attention(
            tmp_path / "model", np.where(missing, np.nan, truth), 125, 9.4
        )
        time, weights = figure.axes[1].lines[0].get_data()
        assert time[0] < 9.4 < time[-1]
        assert weights.sum() == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_the_adversarial_stage_warms_the_critic_takes_turns_and_resumes(data, tmp_path):
    rules = {"adversarial__warm_steps": 4, "adversarial__generator_rate": 1e-3}
    rules |= {"steps": 5, "model__longest_step": 2}
    weights = {}
    for contested in (0, 7, 12):
        loop.train(
            config_of("naomi_small", data, adversarial__steps=contested, **rules), tmp_path / "run"
        )
        export(tmp_path / "run", tmp_path / "model", "latest", overwrite=True)
        weights[contested] = exported.read(tmp_path / "model").weights

    def changed(first, second):
        names = (n for n, old in weights[first].items() if (old != weights[second][n]).any())
        return {name.partition(".")[0] for name in names}

    assert changed(0, 7) == {"critic"}
    assert changed(7, 12) >= {"critic", "forward", "backward", "hidden", "out_kernel"}
    moved = metrics(tmp_path / "run", "generator_moved")
    assert [step for step, flag in moved.items() if flag] == [13, 17]


@pytest.mark.slow
def test_a_fooled_critic_moves_no_generator(data):
    rules = {"adversarial__warm_steps": 0, "adversarial__critic_turns": 0, "model__longest_step": 1}
    experiment = Experiment(
        config_of("naomi_small", data, steps=0, adversarial__generator_below=0.01, **rules)
    )
    batch = next(batches.validation(experiment.selection, experiment.config, experiment.share))
    arguments = batch, np.zeros(8, np.int8), experiment.steps.draw
    state, _ = experiment.steps.contest(experiment.steps.init({}), *arguments)
    before = jax.tree.map(np.array, state.weights)
    state, terms = experiment.steps.contest(state, *arguments)
    assert (int(state.step), bool(terms["generator_moved"])) == (2, False)
    np.testing.assert_equal(jax.device_get(state.weights), before)


@pytest.mark.slow
def test_a_step_of_the_paper_s_bdc_on_five_minutes_needs_under_12_gb(data, tmp_path):
    (tmp_path / "gaps.csv").write_text('"(1, 900)","(0, 100)"')
    config = tiny_config(
        "bdc_mimic_ppg", data__path=data, masks__path=tmp_path / "gaps.csv", batch_size=1
    )
    experiment = Experiment(config)
    batch = next(batches.validation(experiment.selection, config, experiment.share))
    assert batch.signal.shape == (1, 1, 30_000)
    steps = experiment.steps
    lowered = steps.train.lower(steps.abstract, batch, np.zeros(1, np.int8), steps.draw)
    assert lowered.compile().memory_analysis().temp_size_in_bytes < 9e9
