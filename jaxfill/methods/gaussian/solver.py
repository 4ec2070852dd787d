"""The mean, a draw and the variance of one window's gaps, given everything else in it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxfill.methods import edges
from jaxfill.methods.covariance import condition
from jaxfill.methods.gaussian.spectrum import Spectrum, apply_precision, apply_root
from jaxfill.methods.numerics import conjugate_gradients, full_precision

Window = Float[Array, "channel time"]
Mask = Bool[Array, "channel time"]

_TILES = 64  # stretches of a window within which the set of lost channels is taken as fixed
_MEMORY_SECONDS = 0.05
_RAMP_SECONDS = 0.02
_TOLERANCE = 3e-3


@jax.jit
@full_precision
def first_guess(
    precision: Float[ArrayLike, "channel channel"], window: Float[ArrayLike, "..."], sfreq: float
) -> Window:
    """Fills the NaN from the other channels at each instant, and closes the steps at the edges."""
    missing = jnp.isnan(window)
    guess = condition(jnp.asarray(precision), jnp.nan_to_num(window), missing)
    beside = [jnp.roll(missing, shift, axis=1) for shift in (1, -1)]
    steps = beside[0] * (guess - jnp.roll(guess, 1, axis=1))
    steps += beside[1] * (guess - jnp.roll(guess, -1, axis=1))
    steps /= jnp.where(beside[0] & beside[1], 2.0, 1.0)
    return guess + missing * edges.bridge(steps, missing, _MEMORY_SECONDS * sfreq)


@jax.jit
@full_precision
def solve(
    spectrum: Spectrum,
    guess: Float[ArrayLike, "channel time"],
    missing: Bool[ArrayLike, "channel time"],
    noise: Float[ArrayLike, "channel time"],
    dark_times: Bool[ArrayLike, " time"],
    sfreq: float,
    steps: int,
) -> tuple[Window, Window]:
    """The filled window and its variance.

    White `noise` gives a draw, and zeros give the mean. At `dark_times` all channels are out.
    """
    guess, missing = jnp.asarray(guess), jnp.asarray(missing)
    dark = missing & dark_times
    coupling, inflation = _couple_tiles(spectrum.broadband, missing & ~dark)
    back, on = edges.edge_distances(missing)
    inside = 1 - jnp.exp(-jnp.minimum(back, on) / (_RAMP_SECONDS * sfreq))
    inside_dark = dark_times * jnp.min(inside, axis=0, where=dark, initial=1.0)

    def ease_spans(residual: Window) -> Window:
        root = jnp.sqrt(spectrum.own_power)
        shaped = _filter(root, inside * ~dark * residual).reshape(len(residual), _TILES, -1)
        coupled = jnp.einsum("kij,jkt->ikt", coupling, shaped).reshape(residual.shape)
        at_edges = (1 - inside) * residual * _innovation(spectrum.own_power)
        return (missing & ~dark) * (inside * _filter(root, coupled) + at_edges)

    def ease_blackouts(residual: Window) -> Window:
        power, turned = spectrum.whitening**-2, spectrum.components.T @ (dark * residual)
        smooth = inside_dark * _filter(power, inside_dark * turned)
        at_edges = (dark_times - inside_dark) * turned * _innovation(power)
        return dark * (spectrum.components @ (smooth + at_edges))

    def precondition(residual: Window) -> Window:
        spans = _if_any(missing & ~dark, ease_spans, residual)
        return spans + _if_any(dark, ease_blackouts, residual)

    change = conjugate_gradients(
        lambda change: missing * apply_precision(spectrum, change),
        missing * (apply_root(spectrum, jnp.asarray(noise)) - apply_precision(spectrum, guess)),
        precondition,
        steps=steps,
        tolerance=_TOLERANCE,
    )
    whole_power = spectrum.components**2 @ spectrum.whitening**-2
    ceiling = _gap_variance(whole_power, back, on)
    alone = _gap_variance(spectrum.own_power, back, on)
    in_company = alone * jnp.repeat(inflation.T, guess.shape[1] // _TILES, axis=1)
    dark_back, dark_on = edges.edge_distances(dark[:1])
    in_dark = _gap_variance(whole_power, dark_back, dark_on)
    return guess + change, jnp.minimum(jnp.maximum(in_company, dark * in_dark), ceiling)


def _if_any(mask: Mask, function: Callable[[Window], Window], window: Window) -> Window:
    return jax.lax.cond(mask.any(), function, jnp.zeros_like, window)


def _filter(gain: Float[Array, "channel frequency"], window: Window) -> Window:
    return jnp.fft.irfft(gain * jnp.fft.rfft(window))


def _innovation(power: Float[Array, "channel frequency"]) -> Float[Array, "channel 1"]:
    """The variance of one sample given all the others."""
    return 1 / jnp.mean(1 / power, axis=1, keepdims=True)


def _couple_tiles(
    precision: Float[Array, "channel channel"], missing: Mask
) -> tuple[Float[Array, "tile channel channel"], Float[Array, "tile channel"]]:
    """How the errors of channels lost together covary, and how much each error grows by it."""
    eye, scale = jnp.eye(len(precision)), jnp.diag(precision) ** -0.5
    precision = precision * scale * scale[:, None] + 1e-5 * eye

    def couple(lost: Bool[Array, " channel"]) -> tuple[Array, Array]:
        covariance = jnp.linalg.inv(jnp.where(lost[:, None] & lost, precision, eye))
        links = precision * lost
        left = jnp.diag(precision) - jnp.sum(links @ covariance * links, axis=1)
        return covariance, jnp.where(lost, jnp.diag(covariance), 1 / jnp.maximum(left, 1e-5))

    lost = missing.reshape(len(missing), _TILES, -1).mean(axis=2).T > 0.5
    return jax.lax.map(
        lambda row: jax.lax.cond(row.any(), couple, lambda _: (eye, jnp.diag(eye)), row), lost
    )


def _gap_variance(power: Float[Array, "channel frequency"], back: Window, on: Window) -> Window:
    """Variance at `back` and `on` samples from a gap's edges; exact for a first-order process."""
    # The minimum-phase response, through the cepstrum, gives the error of a one-sided forecast.
    cepstrum = jnp.fft.irfft(0.5 * jnp.log(power))
    half = cepstrum.shape[1] // 2
    causal = jnp.concatenate(
        [jnp.ones(1), jnp.full(half - 1, 2.0), jnp.ones(1), jnp.zeros(half - 1)]
    )
    response = jnp.fft.irfft(jnp.exp(jnp.fft.rfft(cepstrum * causal)))[:, :half]
    forecast = jnp.cumsum(response**2, axis=1)

    def at(distance: Window) -> Window:
        index = jnp.clip(distance - 1, 0, half - 1).astype(jnp.int32)
        return jnp.take_along_axis(forecast, index, axis=1)

    return 1 / (1 / at(back) + 1 / at(on) - 1 / forecast[:, -1:])
