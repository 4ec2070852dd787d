import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from support import channel

import jaxfill
from jaxfill.core.holdout import GapShape
from jaxfill.methods import OptSpace, optspace_denoise
from jaxfill.methods.base import Evidence, Sensors
from jaxfill.methods.optspace import completion
from jaxfill.methods.optspace.blocks import complete_blocks, stages
from jaxfill.methods.optspace.rank import choose_rank
from jaxfill.methods.optspace.refinement import RankTest
from jaxfill.methods.optspace.start import estimate_rank, trim

KEY = jax.random.key(0)


def complete(matrix, key, **options):
    return completion.complete(matrix, key, **options).model


def low_rank(rows=128, columns=120, rank=4, lost=0.2):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(rows, rank)) @ rng.normal(size=(rank, columns))
    return matrix, rng.random(matrix.shape) < lost


def error(model, matrix, where):
    return np.linalg.norm((model - matrix)[where]) / np.linalg.norm(matrix[where])


def plain_optspace(matrix, observed, rank, iterations):
    """The published equations, step by step in float64."""
    n, m = matrix.shape
    scale = np.sqrt(rank * observed.sum()) / np.linalg.norm(observed * matrix)
    target = scale * observed * matrix
    u, _, vt = np.linalg.svd(target)
    x, y = np.sqrt(n) * u[:, :rank], np.sqrt(m) * vt[:rank].T

    def core(x, y):
        design = np.einsum("ia,jb->ijab", x, y)[observed].reshape(-1, rank**2)
        return np.linalg.lstsq(design, target[observed])[0].reshape(rank, rank)

    def cost(x, s, y):
        return np.sum((observed * (x @ s @ y.T - target)) ** 2) / 2

    s = core(x, y)
    for _ in range(iterations):
        residual = observed * (x @ s @ y.T - target)
        w, z = residual @ y @ s.T, residual.T @ x @ s
        drop, step = (np.sum(w**2) + np.sum(z**2)) / 2, 0.1
        while step > 1e-7 and cost(x - step * w, s, y - step * z) > cost(x, s, y) - step * drop:
            step /= 2
        x, y = x - step * w, y - step * z
        s = core(x, y)
    return x @ s @ y.T / scale


@pytest.mark.parametrize(("lost", "unit"), [(0.2, 1.0), (0.6, 1.0), (0.2, 1e-6), (0.2, 1e6)])
def test_a_low_rank_matrix_is_recovered(lost, unit):
    matrix, hidden = low_rank(lost=lost)
    model = complete(np.where(hidden, np.nan, unit * matrix), KEY, rank=4)
    assert error(model / unit, matrix, hidden) < 1e-4


def exact_blocks(count, condition):
    rng = np.random.default_rng(1)
    left = rng.normal(size=(count, 16, 3)) * np.geomspace(1, 1 / condition, 3)
    blocks = left @ rng.normal(size=(count, 3, 120))
    return blocks, rng.random(blocks.shape) < 0.2


@pytest.mark.parametrize("condition", [1, 30, 1000])
def test_a_wide_or_ill_conditioned_matrix_is_recovered_for_every_seed(condition):
    blocks, hidden = exact_blocks(48, condition)
    damaged = np.where(hidden, np.nan, blocks)
    models = np.stack(np.hsplit(optspace_denoise(np.hstack(damaged), rank=3), len(blocks)))
    assert max(map(error, models, blocks, hidden)) < 1e-4
    assert max(map(error, complete_blocks(damaged, 3, 50, 0), blocks, hidden)) > 1e-3


def test_a_repair_recovers_an_exact_rank_with_the_drift_that_it_takes_off():
    blocks, hidden = (array[0] for array in exact_blocks(1, 30))
    sensors = Sensors("eeg", 100.0, ("",) * 16, np.full((16, 3), np.nan))
    # Each channel's mean is taken off, which adds one to the rank.
    method = OptSpace(rank=4)
    params = method.fit(Evidence(sensors, [np.where(hidden, np.nan, blocks)]))
    assert error(method.fill(params, blocks, hidden).values, blocks, hidden) < 1e-4


def test_a_noisy_block_keeps_the_published_result(eeg):
    blocks = np.stack(np.hsplit(eeg.data[:16, :1920], 16))
    damaged = np.where(exact_blocks(16, 1)[1], np.nan, blocks)
    np.testing.assert_array_equal(
        complete_blocks(damaged, 3, 50, 0, list(RankTest)), complete_blocks(damaged, 3, 50, 0)
    )


def test_descent_follows_the_published_equations(eeg):
    matrix, hidden = eeg.data[:, :120], low_rank(32)[1]
    model = complete(np.where(hidden, np.nan, matrix), KEY, rank=4, iterations=6)
    expected, start = (plain_optspace(matrix, ~hidden, 4, steps) for steps in (6, 0))
    assert error(model, expected, hidden) < 0.01 < 0.1 < error(start, expected, hidden)


def test_whole_rows_without_a_mask_take_the_same_steps():
    exact, lost = low_rank(lost=0.3)
    noisy = exact + np.random.default_rng(1).normal(size=exact.shape)
    order = np.random.default_rng(2).permutation(len(exact))[:, None]
    # 48 rows with gaps are the most that the faster form takes.
    hidden = np.array([lost & (order < count) for count in (24, 48, 49, 0, 24, 24)])
    hidden[4, 5] = hidden[4, :, 9] = True
    blocks = np.where(hidden, np.nan, [noisy] * 5 + [exact])
    models = complete_blocks(blocks, 4, 50, 0)
    for block, model in zip(blocks, models, strict=True):
        np.testing.assert_allclose(model, complete(block, KEY, rank=4), atol=1e-3)
    assert error(models[-1], exact, hidden[-1]) < 1e-4


@pytest.mark.parametrize("rank", [2, 4, 7])
def test_the_rank_is_estimated(rank):
    matrix, hidden = low_rank(rank=rank)
    assert estimate_rank(np.where(hidden, np.nan, matrix)) == rank


def test_trimming_thins_only_what_is_overrepresented():
    observed = ~low_rank(lost=0.8)[1]
    np.testing.assert_array_equal(trim(observed, KEY), observed)
    observed[:, 3] = True
    trimmed = np.asarray(trim(observed, KEY))
    assert trimmed[:, 3].sum() == np.ceil(2 * observed.sum(axis=0).mean()) - 1
    np.testing.assert_array_equal(np.delete(trimmed, 3, 1), np.delete(observed, 3, 1))


def test_an_empty_row_or_column_is_nan_and_the_rest_is_recovered():
    matrix, hidden = low_rank()
    hidden[5] = hidden[:, 9] = True
    model = np.asarray(complete(np.where(hidden, np.nan, matrix), KEY, rank=4))
    assert np.isnan(model[5]).all()
    assert np.isnan(model[:, 9]).all()
    assert np.isnan(model).sum() == 128 + 120 - 1
    assert error(model, matrix, hidden & np.isfinite(model)) < 1e-4


def test_a_rank_beyond_the_observed_rows_is_lowered():
    matrix, hidden = low_rank(rank=2, lost=0.0)
    hidden[3:] = True
    assert error(complete(np.where(hidden, np.nan, matrix), KEY, rank=4), matrix, ~hidden) < 1e-4


def test_repair_hands_empty_rows_and_columns_to_other_methods(eeg):
    missing = np.zeros(eeg.data.shape, bool)
    missing[15] = missing[3, 1000:1500] = missing[:, 2000:2003] = True
    result = jaxfill.repair(
        eeg.data, eeg.sfreq, ch_names=eeg.ch_names, mask=missing, method=OptSpace(rank=4)
    )
    assert np.all(result.data[missing] != 0)
    assert error(result.data, eeg.data, missing) < 0.7
    assert set(channel(result, "Cz")["methods"]) == {"spline", "linear"}
    assert set(channel(result, "AF4")["methods"]) == {"optspace", "regression", "linear"}


def test_the_rank_is_chosen_on_gaps_like_the_real_ones():
    matrix, _ = low_rank(32, 4800, rank=3)
    matrix += 0.05 * np.random.default_rng(1).normal(size=matrix.shape)
    sensors = Sensors("eeg", 160.0, ("",) * 32, np.full((32, 3), np.nan))
    evidence = Evidence(sensors, [matrix], gap_shapes=[GapShape(np.arange(6), 60)])
    assert choose_rank(evidence, block=120, iterations=50) == 3


@pytest.mark.parametrize("overlap", [0, 60])
def test_the_papers_variant_replaces_observed_samples_too(overlap):
    matrix, hidden = low_rank(32, 500, lost=0.1)
    noisy = matrix + 0.3 * np.random.default_rng(1).normal(size=matrix.shape)
    model = optspace_denoise(np.where(hidden, np.nan, noisy), overlap=overlap)
    assert error(model, matrix, ~hidden) < 0.6 * error(noisy, matrix, ~hidden)


@pytest.mark.parametrize("options", [{"rank": 0}, {"rank": 2.5}, {"block": 1}, {"overlap": 120}])
def test_impossible_options_are_refused(options):
    with pytest.raises(jaxfill.InputError, match=next(iter(options))):
        OptSpace(**options)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_descent_lowers_for_an_accelerator(platform):
    traced = stages(2, 5, True)[0].trace(np.ones((2, 6, 20), np.float32), np.zeros(2, np.int32))
    assert "f64" not in traced.lower(lowering_platforms=(platform,)).as_text()


def test_blocks_are_shared_out_over_the_devices():
    program = """
import jax, numpy as np
from jaxfill.methods.optspace import blocks, completion
stack = np.random.default_rng(0).normal(size=(8, 6, 20)).astype(np.float32)
stack[:, 0, :5] = np.nan
models = blocks.stages(2, 5, False)[0](stack, np.zeros(8, np.int32))[0].model
assert [shard.data.shape[0] for shard in models.addressable_shards] == [2, 2, 2, 2]
first = jax.jit(lambda one: completion.published(one, jax.random.key(0), 2, 5)[0].model)
alone = [first(one) for one in stack]
np.testing.assert_allclose(models, alone, atol=1e-3)
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    run = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True)
    assert run.returncode == 0, run.stderr.decode()
