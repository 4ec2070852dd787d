import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from scipy import stats

from jaxfill.models.batch import Batch
from jaxfill.models.cnnae import CNNAE
from jaxfill.models.cnnae_loss import cnnae_loss, gaussian_nll, margin, slowness
from jaxfill.models.coordinate_cnnae import CoordinateCNNAE
from jaxfill.models.multi_cnnae import MultiCNNAE, OwnParam

COUNTS = (5, 8)
SIZES = {"width": 16, "code_size": 8}
MODELS = {
    "single": lambda **options: CNNAE(8, **SIZES, **options, rngs=nnx.Rngs(0)),
    "multi": lambda **options: MultiCNNAE(COUNTS, **SIZES, **options, rngs=nnx.Rngs(0)),
    "coordinates": lambda **options: CoordinateCNNAE(pools=4, **SIZES, **options, rngs=nnx.Rngs(0)),
}


def simulated(participants, counts=COUNTS, length=32, seed=0):
    """Two slow waves, mixed by each electrode's position along a line."""
    rng = np.random.default_rng(seed)
    count, place = len(participants), np.linspace(-1, 1, max(counts))
    waves = np.sin(0.3 * np.arange(length) + rng.uniform(0, 7, (count, 2, 1)))
    signal = np.c_[np.cos(place), np.sin(place)] @ waves
    missing = np.arange(len(place))[:, None] >= np.take(counts, participants)[:, None, None]
    missing = np.broadcast_to(missing, signal.shape)
    positions = np.broadcast_to(np.outer(place, [0.05, 0, 0]), (count, len(place), 3))
    return Batch(np.where(missing, np.nan, signal), missing, np.array(participants), positions)


@functools.cache
def shaken(name, dtype):
    """With random weights, since heads of zeros would make any two outputs equal. It is shared."""
    model, rng = MODELS[name](dtype=dtype), np.random.default_rng(0)
    params = nnx.state(model, nnx.Param)
    nnx.update(model, jax.tree.map(lambda p: p + 0.1 * rng.normal(size=p.shape), params))
    return model


@nnx.jit
def loss_and_gradients(model, batch):
    return nnx.value_and_grad(lambda model: cnnae_loss(model(batch), batch)[0])(model)


@nnx.jit
def predict(model, batch):
    return model(batch)


def hide(batch, electrode):
    return batch._replace(missing=batch.missing | (jnp.arange(8)[:, None] == electrode))


def train(model, participants, counts=COUNTS, wrt=nnx.Param, steps=1200):
    windows = simulated(participants * steps, counts)
    batches = jax.tree.map(lambda array: array.reshape(steps, -1, *array.shape[1:]), windows)
    graph, params, rest = nnx.split(model, wrt, ...)
    optimiser = optax.adam(optax.cosine_decay_schedule(5e-3, steps))

    def step(state, inputs):
        batch, electrode = inputs

        def loss(params):
            return cnnae_loss(nnx.merge(graph, params, rest)(hide(batch, electrode)), batch)[0]

        updates, moments = optimiser.update(jax.grad(loss)(state[0]), state[1])
        return (optax.apply_updates(state[0], updates), moments), None

    inputs = batches, jnp.arange(steps) % 5
    (params, _), _ = jax.lax.scan(step, (params, optimiser.init(params)), inputs)
    nnx.update(model, params)


@functools.cache
def trained(name):
    """Shared between tests, so it must not be changed."""
    model = MODELS[name]()
    train(model, [0, 1] * 8)
    return model


def imputation_error(model, batch):
    miss = predict(model, hide(batch, 2)).mean - batch.signal
    return np.mean(miss[:, 2] ** 2) / batch.signal[:, 2].var()


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_training_teaches_it_to_impute_a_hidden_electrode(name):
    assert imputation_error(trained(name), simulated([0, 1] * 4, seed=1)) < 0.1


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
def test_any_length_gives_float32_gaussians_that_ignore_what_gaps_hold(name, dtype):
    model, batch = shaken(name, dtype), hide(simulated([0, 1], length=29), 2)
    first = predict(model, batch)
    second = predict(model, batch._replace(signal=np.where(batch.missing, 1e6, batch.signal)))
    assert first.mean.shape == first.step_variance.shape == (2, 8, 29)
    assert first.code.shape == (2, 4, 8)
    assert first.variance.min() > 0
    for one, other in zip(first, second, strict=True):
        assert one.dtype == jnp.float32
        np.testing.assert_array_equal(one, other)


@pytest.mark.parametrize("name", ["multi", "coordinates"])
def test_padding_changes_neither_the_loss_nor_any_gradient(name):
    model, tight = shaken(name, jnp.float32), simulated([0, 0], counts=(5,))
    more = ((0, 2), (0, 6), (0, 0))
    padded = Batch(
        np.pad(tight.signal, more, constant_values=np.nan),
        np.pad(tight.missing, more, constant_values=True),
        np.pad(tight.participant, more[0], constant_values=1),
        np.pad(tight.positions, more, constant_values=np.nan),
    )
    expected, found = (jax.tree.leaves(loss_and_gradients(model, b)) for b in (tight, padded))
    for one, other in zip(expected, found, strict=True):
        assert np.any(one != 0)
        np.testing.assert_allclose(other, one, rtol=1e-4, atol=1e-5)


def test_a_window_is_served_alike_in_any_mix_of_participants():
    model, mixed = shaken("multi", jnp.float32), simulated([1, 0, 1])
    alone = jax.tree.map(lambda array: array[1:2], mixed)
    as_other = alone._replace(participant=np.array([1]))
    np.testing.assert_allclose(
        predict(model, mixed).mean[1:2], predict(model, alone).mean, atol=1e-4
    )
    assert not np.allclose(predict(model, as_other).mean, predict(model, alone).mean, atol=0.1)


@pytest.mark.slow
def test_a_newcomer_is_fitted_without_changing_anyone_else():
    model, known = nnx.clone(trained("multi")), simulated([0, 1] * 8)
    before = predict(model, known).mean

    newcomer = model.add_participant(8, jax.random.key(1))
    train(model, [newcomer] * 16, counts=(5, 8, 8), wrt=OwnParam)

    np.testing.assert_array_equal(predict(model, known).mean, before)
    assert imputation_error(model, simulated([newcomer] * 8, counts=(5, 8, 8), seed=1)) < 0.1


def test_the_coordinate_model_follows_the_electrodes_order():
    model, batch = shaken("coordinates", jnp.float32), simulated([0, 1])
    reverse = jax.tree.map(lambda array: array[:, ::-1] if array.ndim == 3 else array, batch)
    expected = predict(model, batch).mean[:, ::-1]
    np.testing.assert_allclose(predict(model, reverse).mean, expected, atol=1e-3)


def test_the_loss_terms_have_their_known_values():
    target, scored = np.array([[[1.0, np.nan, -2.0]]]), np.array([[[True, False, True]]])
    nll = gaussian_nll(target, jnp.full((1, 1, 3), 0.5), jnp.full((1, 1, 3), 4.0), scored)
    assert float(nll) == pytest.approx(-stats.norm.logpdf([1, -2], 0.5, 2).mean())
    code = jnp.array([[[0.0, 0.0], [3.0, -3.0], [3.0, -3.0]]])
    assert float(margin(code)[0]) == pytest.approx(4 * 2**2 / 6)
    assert float(slowness(code)[0]) == pytest.approx(1.5**2, rel=1e-3)
    assert np.isfinite(jax.grad(lambda still: slowness(still).sum())(jnp.zeros((1, 3, 2)))).all()


@pytest.mark.parametrize("name", MODELS)
def test_a_loss_of_every_channel_reads_as_silence(name):
    model, batch = shaken(name, jnp.float32), simulated([1])
    dark = predict(model, batch._replace(missing=np.ones_like(batch.missing)))
    silent = predict(model, batch._replace(signal=np.zeros_like(batch.signal)))
    np.testing.assert_allclose(dark.mean, silent.mean, atol=1e-3)
    cut = predict(model, batch._replace(missing=batch.missing | (np.arange(32) > 15)))
    assert np.abs(cut.mean).max() < 3 * np.abs(predict(model, batch).mean).max()
