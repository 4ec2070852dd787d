import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from flax import nnx
from support import tiny_config

from jaxfill.models.batch import Batch
from jaxfill.training import batches, cpu, optimiser, synthetic
from jaxfill.training.experiment import Experiment


def first_batches(
    experiment,
    count,
):
    stream = batches.training(experiment.selection, experiment.config, 0, experiment.share)
    found = [next(stream) for _ in range(count)]
    stream.close()
    return found


def arguments(experiment, batch):
    return batch, np.zeros(len(batch.signal), np.int8), experiment.steps.draw


def program(experiment, batch):
    steps = experiment.steps
    return steps.train.lower(steps.abstract, *arguments(experiment, batch)).as_text()


def after(experiment, some):
    state = experiment.steps.init({})
    for batch in some:
        state, terms = experiment.steps.train(state, *arguments(experiment, batch))
    return state, jax.device_get(terms)


def in_a_process(script, **variables):
    variables |= {"JAX_PLATFORMS": "cpu", "PYTHONPATH": str(Path(__file__).parents[1])}
    command = [sys.executable, "-c", script]
    return subprocess.check_output(command, env=os.environ | variables, text=True)


@pytest.fixture(scope="module")
def plain():
    return Experiment(tiny_config())


@pytest.fixture(scope="module")
def three(plain):
    return first_batches(plain, 3)


def assert_same_update(found, expected):
    for name in ("loss", "gradient_norm", "hidden_mse"):
        assert found[1][name] == pytest.approx(expected[1][name], rel=1e-5)
    # Adam's first moment is the gradients' running mean.
    for one, other in zip(
        *(jax.tree.leaves(s.optimiser) for s, _ in (found, expected)), strict=True
    ):
        np.testing.assert_allclose(one, other, rtol=1e-3, atol=1e-7)


def test_a_step_in_parts_has_no_convolution_for_the_cpu_to_crawl_through(plain, three):
    assert "convolution" in program(plain, three[0])
    assert "convolution" not in program(Experiment(tiny_config(optimiser__accumulate=4)), three[0])


@pytest.mark.parametrize(
    "options",
    [
        {"kernel_size": 4, "strides": 2},
        {"kernel_size": 2, "kernel_dilation": 2, "padding": "CAUSAL"},
        {"kernel_size": 31},
        {"kernel_size": 3, "feature_group_count": 2},
        {"kernel_size": 3, "padding": 2},
    ],
)
def test_convolving_by_products_changes_nothing(options):
    layer = nnx.Conv(4, 6, **options, rngs=nnx.Rngs(0))
    features = np.random.default_rng(0).normal(size=(2, 21, 4)).astype(np.float32)
    expected = layer(features)
    cpu.convolve_by_products(layer)
    np.testing.assert_allclose(layer(features), expected, atol=1e-5)


@pytest.mark.slow
def test_padding_with_channels_and_windows_changes_nothing(plain, three):
    more = ((0, 4), (0, 7), (0, 0))
    padded = [
        Batch(
            np.pad(batch.signal, more, constant_values=np.nan),
            np.pad(batch.missing, more, constant_values=True),
            np.pad(batch.participant, more[0]),
            np.pad(batch.positions, more),
        )
        for batch in three
    ]
    assert_same_update(after(plain, padded), after(plain, three))


@pytest.mark.slow
def test_accumulation_and_rematerialisation_change_nothing(plain, three):
    other = Experiment(tiny_config(optimiser__accumulate=4, remat=True))
    assert_same_update(after(other, three), after(plain, three))


@pytest.mark.slow
def test_bfloat16_is_close_and_keeps_float32_weights(plain, three):
    state, terms = after(Experiment(tiny_config(precision="bfloat16")), three)
    exact = after(plain, three)[1]["loss"]
    assert terms["loss"] != exact
    assert terms["loss"] == pytest.approx(exact, rel=0.02)
    assert {weights.dtype.name for weights in state.weights.values()} == {"float32"}


def test_ragged_batches_share_one_compilation_and_the_state_is_donated(three):
    experiment = Experiment(tiny_config())
    state, _ = after(experiment, three)
    experiment.steps.train(state, *arguments(experiment, three[0]))
    assert len(set(experiment.selection.layout.counts)) == 3
    assert sorted(np.bincount(three[0].participant)) == [5, 5, 6]
    assert experiment.steps.train._cache_size() == 1
    assert all(weights.is_deleted() for weights in state.weights.values())


def test_the_schedules_warm_up_and_decay():
    def rates(name):
        config = tiny_config(optimiser__schedule=name, optimiser__warmup_steps=9).optimiser
        return [optimiser.schedule(config, 109)(step) / 3e-3 for step in (0, 9, 60, 109)]

    assert rates("constant") == pytest.approx([0.1, 1, 1, 1], rel=1e-5)
    assert rates("step") == pytest.approx([0.1, 1, 0.1, 0.1], rel=1e-5)
    assert rates("cosine") == pytest.approx([0.1, 1, 0.49, 0.01], rel=0.01)


@pytest.mark.slow
def test_going_window_by_window_changes_nothing(monkeypatch):
    options = {"data__simulated": 1, "data__separate_channels": True, "data__channels": ""}
    config = tiny_config("bdc_small", batch_size=4, model__dilations=(1, 2), **options)
    together = Experiment(config)
    some = first_batches(together, 1)
    expected = after(together, some)
    monkeypatch.setattr(cpu, "_LARGE_WINDOW", 1)
    assert cpu.goes_window_by_window(config, together.network)
    assert_same_update(after(Experiment(config), some), expected)


def test_an_autoencoder_that_goes_a_few_windows_at_a_time_takes_the_same_step(
    plain, three, monkeypatch
):
    expected, config = after(plain, three[:1]), plain.config
    monkeypatch.setattr(cpu, "_LARGE_PART", 5 * plain.network.layout.window * config.model.width)
    assert cpu.windows_at_once(config, plain.network, 16) == 4
    assert_same_update(after(Experiment(config), three[:1]), expected)


@pytest.mark.parametrize(("asked", "stated"), [("tensorfloat32", "HIGH"), ("highest", "HIGHEST")])
def test_a_float32_step_states_the_precision_of_every_product(three, asked, stated):
    text = program(Experiment(tiny_config(matmul_precision=asked)), three[0])
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert len(products) > 20
    assert all(re.search(rf"\b{stated}\b", product) for product in products)
    assert "f64" not in text


def test_a_repair_keeps_full_precision_whatever_the_default(plain, three):
    with jax.default_matmul_precision("bfloat16"):
        text = jax.jit(plain.network.impute).lower(plain.network.shapes, three[0]).as_text()
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert products
    assert all("HIGHEST" in product for product in products)


def test_real_gaps_are_an_argument_of_the_step_and_no_constant(tmp_path):
    def size(rows):
        runs = (f'"(1, {n})","(0, 9)","(1, {9000 - n})"\n' for n in range(1, rows + 1))
        (tmp_path / "gaps.csv").write_text("".join(runs))
        options = {"masks__path": tmp_path / "gaps.csv", "data__window": 64}
        run = synthetic.experiment(tiny_config("bdc_mimic_ppg_small", **options))
        return len(program(run, synthetic.batch(run)))

    assert size(5000) - size(2) < 1000


def test_a_model_s_arithmetic_is_counted_through_loops_and_without_recomputing():
    def counted(name, **options):
        return synthetic.experiment(tiny_config(name, batch_size=2, **options)).steps.flops

    # In each direction and at each sample: the decay, the estimate and the LSTM's four gates.
    width = 512
    assert counted("brits") == 3 * 2 * 1000 * 2 * 2 * (2 * width + 4 * width * (width + 2))
    # For each sample: queries, keys, values and output; feed-forward; attention. And the two ends.
    layer = 4 * 256**2 + 2 * 256 * 2048 + 2 * 1000 * 256
    expected = 3 * 2 * 1000 * 2 * (2 * layer + 2 * 11 * 256)
    assert counted("vanilla") == counted("vanilla", remat=True) == expected


@pytest.mark.slow
def test_an_accelerator_s_path_takes_the_cpu_s_step(monkeypatch):
    options = {"data__window": 64, "batch_size": 2, "model__groups": 2, "model__dilations": (1, 2)}

    def step():
        run = synthetic.experiment(tiny_config("bdc_small", **options))
        return after(run, [synthetic.batch(run)] * 3)

    expected = step()
    monkeypatch.setenv("JAXFILL_REHEARSE", "gpu")
    assert_same_update(step(), expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("devices", "cases"),
    [
        (1, "bdc_mimic_ecg:cuda:bfloat16 bdc:tpu:bfloat16 m_cnnae:cuda:float32"),
        (8, "bdc_mimic_ecg:cuda:bfloat16 bdc_mimic_ecg:tpu:bfloat16 bdc:cuda:bfloat16"),
        (8, "bdc:tpu:float32 naomi:cuda:bfloat16 brits:tpu:bfloat16 m_cnnae:tpu:bfloat16"),
    ],
)
def test_the_papers_steps_lower_for_accelerators_with_their_real_kernels(devices, cases):
    script = Path(__file__).with_name("lowering.py")
    printed = subprocess.check_output([sys.executable, script, str(devices), *cases.split()])
    assert printed.count(b"lowers") == len(cases.split())


@pytest.mark.slow
def test_fused_attention_on_four_devices_takes_the_step_of_one():
    script = """
import jax, numpy as np
from support import tiny_config
from jaxfill.training import machine, preflight, synthetic
from jaxfill.training.sharding import Placement
from jaxfill.training.step import Steps
options = {"data__window": 64, "batch_size": 8, "model__reach": 5, "model__dilations": (1, 2)}
run = synthetic.experiment(tiny_config("bdc_small", precision="bfloat16", **options))
assert machine.attention_obstacle(run) == ""
start = preflight._awake(run.steps.init({}))
for devices in (jax.devices(), jax.devices()[:1]):
    steps = Steps(run.config, run.network, Placement(False, devices), 1)
    terms = steps.train(start, synthetic.batch(run), np.zeros(8, np.int8), steps.draw)[1]
    print(terms["loss"], terms["gradient_norm"])
"""
    printed = in_a_process(script, JAX_NUM_CPU_DEVICES="4", JAXFILL_REHEARSE="gpu")
    four, one = np.loadtxt(printed.splitlines())
    np.testing.assert_allclose(four, one, rtol=0.01)


@pytest.mark.slow
def test_on_eight_devices_the_step_never_gathers_the_batch():
    # No weight has 5 or 40 in its shape, so those sizes give a batch away.
    script = """
import numpy as np
from support import tiny_config
from jaxfill.training import batches
from jaxfill.training.experiment import Experiment
for options in ({}, {"shard_parameters": True, "optimiser__accumulate": 5}):
    run = Experiment(tiny_config(batch_size=200 if options else 40, **options))
    stream = batches.training(run.selection, run.config, 0, run.share)
    batch = next(stream)
    stream.close()
    rest = np.zeros(len(batch.signal), np.int8), run.steps.draw
    print(run.steps.train.lower(run.steps.abstract, batch, *rest).compile().as_text())
"""
    text = in_a_process(script, JAX_NUM_CPU_DEVICES="8")
    exchanges = re.findall(r"= (.*?) (all-\w+|all-to-all|collective-permute)(?:-start)?\(", text)
    assert "all-reduce" in {kind for _, kind in exchanges}
    shapes = [shape for result, _ in exchanges for shape in re.findall(r"\[([\d,]+)\]", result)]
    assert not [shape for shape in shapes if {"5", "25", "40", "200"} & set(shape.split(","))]


@pytest.mark.slow
@pytest.mark.parametrize("which", ["bdc", "own"])
def test_a_grouped_convolution_is_split_over_the_devices_and_takes_the_step_of_one(which):
    script = f"""
import re, jax, numpy as np, jaxfill
from flax import nnx
from support import tiny_config
from jaxfill.configs import base
from jaxfill.training import preflight, synthetic
from jaxfill.training.sharding import Placement
from jaxfill.training.step import Steps

class Grouped(nnx.Module):
    def __init__(self, channels, *, rngs):
        self.conv = nnx.Conv(channels, channels, 5, feature_group_count=3, rngs=rngs)
        self.norm = nnx.BatchNorm(channels, rngs=rngs)

    def __call__(self, signal, missing):
        return self.norm(self.conv(signal.mT)).mT

own = base.defaults(jaxfill.Recipe(Grouped), masks="transient")
frugal = dict(remat=True, optimiser__accumulate=2)
bdc = tiny_config("bdc_small", model__groups=2, model__dilations=(1, 2), **frugal)
{which}.batch_size, {which}.data.window = 8, 64
run = synthetic.experiment({which})
start, batch = preflight._awake(run.steps.init({{}})), synthetic.batch(run)
for devices in (jax.devices(), jax.devices()[:1]):
    steps = Steps(run.config, run.network, Placement(False, devices), 1)
    calls = (steps.score, start.weights, 0), (steps.train, start, np.zeros(8, np.int8))
    found = []
    for function, first, third in calls:
        program = function.lower(first, batch, third, steps.draw).compile()
        assert not re.search("all-gather|all-to-all", program.as_text())
        found.append(program(first, batch, third, steps.draw))
    scores, (_, terms) = found
    print(scores["loss"], scores["gap_mse"], terms["loss"], terms["gradient_norm"])
"""
    printed = in_a_process(script, JAX_NUM_CPU_DEVICES="4", JAXFILL_REHEARSE="gpu")
    four, one = np.loadtxt(printed.splitlines())
    assert (one > 0).all()
    np.testing.assert_allclose(four, one, rtol=1e-4)
