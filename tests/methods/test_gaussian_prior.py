"""The covariance of dead channels: its gradient and its invariances."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfill.methods.base import Sensors
from jaxfill.methods.gaussian import field, likelihood, prior

BANDS = 3
DEAD = np.arange(32) == 4


def covariances(signal):
    return np.stack([np.cov(part) for part in np.array_split(signal, BANDS, axis=1)])


def joint(eeg, signal, earlier=None, order=slice(None)):
    """`prior.joint_covariances`, with the channels in this `order`."""
    sensors = Sensors("eeg", eeg.sfreq, tuple(np.array(eeg.ch_names)[order]), eeg.positions[order])
    empirical = covariances((signal * ~DEAD[:, None])[order])
    history = None if earlier is None else (covariances(earlier[order]), np.ones(32, bool))
    return prior.joint_covariances(empirical, np.ones(BANDS), ~DEAD[order], sensors, history)


def field_in_jax(made, theta, band):
    """One band of the field, straight from its equation."""
    own = {
        name: value[0] + 0.5 * value[1 + band] if name in field._BANDWISE else value
        for name, value in theta.items()
    }
    hyper, count = made.prior, len(made.positions)
    places = made.positions + hyper.position_std * made.smoother @ own["displacement"]
    places += hyper.own_position_std * own["own_displacement"]
    places *= jnp.exp(hyper.log_stretch_std * own["stretch"])
    amplitude = jnp.exp(hyper.log_amplitude_std * made.smoother @ own["amplitude"])
    broad, local = jnp.exp(np.array([field._LOG_BROAD, field._LOG_LOCAL]) + 2 * own["variances"])
    long, short = hyper.length_scale * jnp.exp(0.5 * own["length_scales"]) / np.array([1, 3])
    noise = jnp.exp(jnp.asarray(made.log_noise)[band] + own["noise"] + 2 * own["noise_level"])
    rest = jnp.diag(noise * amplitude**2) + jnp.exp(field._LOG_COMMON + 2 * own["common"])
    if made.scalp:
        places = jnp.vstack([places, field._REFERENCES + 0.2 * own["reference_displacement"]])
        amplitude = jnp.append(amplitude, np.ones(4))

    def matern(others, length):
        scaled = jnp.sqrt(3 * jnp.sum((places[:, None] - others) ** 2, axis=2) + 1e-30) / length
        return jnp.outer(amplitude, amplitude) * (1 + scaled) * jnp.exp(-scaled)

    smooth = broad * matern(places, long) + local * matern(places, short)
    if not made.scalp:
        return smooth + rest
    smooth += jnp.tanh(own["mirror"] / 2) * broad * matern(places * np.array([-1, 1, 1]), long)
    offsets = places[:, None] - field._EYES - field._EYE_POSITION_STD * own["eye_displacement"]
    squares = jnp.sum(offsets**2, axis=2, keepdims=True) + 0.05 * jnp.exp(own["eye_radius"])
    dipoles = 0.3 * jnp.sum(offsets / squares**1.5, axis=1)
    smooth += dipoles * jnp.exp(field._LOG_EYES + 2 * own["eye_variances"]) @ dipoles.T
    weights = own["reference_weights"] / 2
    mixing = np.eye(count, count + 4) - jnp.append(jnp.full(count, weights[0] / count), weights[1:])
    return mixing @ smooth @ mixing.T + rest


def mixture_in_jax(parts, theta, band):
    weights = jnp.exp(2 * theta["part"] + theta["part_in_band"][band] - 1)
    shared = 2 * (theta["band_noise"][band] + theta["channel_noise"])
    noise = jnp.exp(shared + theta["noise_in_band"][band] - 6) + 1e-5
    return jnp.tensordot(weights, jnp.asarray(parts)[:, band], 1) + jnp.diag(noise)


@pytest.mark.parametrize("name", ["scalp", "tissue", "mixture"])
def test_the_written_gradient_of_the_likelihood_is_that_of_jax(name):
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(3, BANDS, 7, 20))
    empirical, *parts = roots @ roots.mT / 20
    if name == "mixture":
        build, shapes = likelihood.mixture(np.array(parts))
        in_jax = partial(mixture_in_jax, np.array(parts))
    else:
        arrays = (0.6 * rng.normal(size=shape) for shape in ((7, 3), (7, 7), (BANDS, 7)))
        made = field.Field(*arrays, scalp=name == "scalp")
        build, shapes, in_jax = made.covariances, made.shapes, partial(field_in_jax, made)
    theta = {key: 0.5 * rng.normal(size=shape) for key, shape in shapes.items()}
    groups, samples = np.array([[0, 2, 5], [1, 3, 6]]), np.array([3.0, 10.0, 5.0])

    def loss(theta):
        model = jax.vmap(partial(in_jax, theta))(np.arange(BANDS))
        blocks = np.s_[:, groups[..., None], groups[:, None]]
        traces = jnp.linalg.trace(jnp.linalg.solve(model[blocks], empirical[blocks]))
        return jnp.sum(samples / 2 @ (jnp.linalg.slogdet(model[blocks])[1] + traces)), model

    with jax.enable_x64(True):
        expected, expected_model = jax.jit(jax.grad(loss, has_aux=True))(theta)
    model, pull_back = build(theta)
    np.testing.assert_allclose(model, expected_model, atol=1e-10)
    found = pull_back(likelihood.covariance_gradient(model, empirical, groups, samples))
    for key, shape in shapes.items():
        assert np.reshape(found[key], shape) == pytest.approx(np.asarray(expected[key])), key


@pytest.fixture(scope="module")
def halves(eeg):
    return np.hsplit(eeg.data, 2)


@pytest.mark.parametrize("has_history", [False, True])
def test_it_depends_on_neither_unit_nor_channel_order(eeg, halves, has_history):
    earlier, order = halves[0] if has_history else None, np.random.default_rng(0).permutation(32)
    expected = joint(eeg, halves[1], earlier=earlier)[:, order][..., order]
    found = joint(eeg, 1e6 * halves[1], earlier=earlier, order=order) / 1e12
    np.testing.assert_allclose(found, expected, atol=0.01 * expected.max())
