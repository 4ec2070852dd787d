"""The mean, a draw and the variance of each window's gaps, given everything else in it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxfill.methods.gaussian.spectrum import Spectrum, apply_precision, apply_root, filtered
from jaxfill.numerics import edges
from jaxfill.numerics.covariance import condition
from jaxfill.numerics.linalg import conjugate_gradients, full_precision

Window = Float[Array, "channel time"]
Mask = Bool[Array, "channel time"]
Rows = Array | slice

_TILES = 64  # stretches of a window within which the set of lost channels is taken as fixed
_MEMORY_SECONDS = 0.05
_RAMP_SECONDS = 0.02
_TOLERANCE = 2e-2
_ALL = slice(None)


@jax.jit
@full_precision
def first_guess(
    precision: Float[Array, "channel channel"],
    windows: Float[ArrayLike, "window channel time"],
    sfreq: float,
) -> Float[Array, "window channel time"]:
    """Fills the NaN from the other channels at each instant, and closes the steps at the edges."""

    def one(window: Window) -> Array:
        missing, known = jnp.isnan(window), jnp.nan_to_num(window)

        def fill(rows: Rows) -> Array:
            lost, pull = missing[rows], -precision[rows] @ known
            guess = known[rows] + condition(precision[rows][:, rows], 0 * pull, lost, pull)
            beside = [jnp.roll(lost, shift, axis=1) for shift in (1, -1)]
            steps = beside[0] * (guess - jnp.roll(guess, 1, axis=1))
            steps += beside[1] * (guess - jnp.roll(guess, -1, axis=1))
            steps /= jnp.where(beside[0] & beside[1], 2.0, 1.0)
            return guess + lost * edges.bridge(steps, lost, _MEMORY_SECONDS * sfreq)

        return _in_damaged_rows(fill, missing, known)

    return jax.lax.map(one, windows)


@jax.jit
@full_precision
def solve(
    spectrum: Spectrum,
    guesses: Float[ArrayLike, "window channel time"],
    missing: Bool[ArrayLike, "window channel time"],
    noise: Float[ArrayLike, "window channel time"],
    dark_times: Bool[ArrayLike, "window time"],
    sfreq: float,
    steps: int,
) -> Float[Array, "window 2 channel time"]:
    """The filled windows and their variance.

    White `noise` gives a draw, and zeros give the mean. At `dark_times` all channels are out.
    """

    def one(job: tuple[Window, Mask, Window, Array]) -> Array:
        guess, lost, white, dark = job
        push = _if_any(white != 0, partial(apply_root, spectrum), white)
        push -= _if_any(lost, partial(apply_precision, spectrum), guess)
        fill = partial(_solve_rows, spectrum, guess, lost, push, dark, sfreq, steps)
        return _in_damaged_rows(fill, lost, jnp.stack([guess, 0 * guess]), needs_all=dark.any())

    return jax.lax.map(one, (guesses, missing, noise, dark_times))


def _in_damaged_rows(
    function: Callable[[Rows], Array], missing: Mask, whole: Array, needs_all: ArrayLike = False
) -> Array:
    """`whole` with the rows that `function` gives. Few have a gap as a rule, which saves most work.

    Both sizes are in one program, so that other gaps need no other compilation.
    """
    damaged, few = missing.any(axis=1), 3 * len(missing) // 8

    def in_few() -> Array:
        rows = jnp.argsort(~damaged)[:few]
        return whole.at[..., rows, :].set(function(rows), unique_indices=True)

    ways = [lambda: whole, *[in_few] * (few > 8), lambda: function(_ALL)]
    return jax.lax.switch(damaged.any() * (1 + ((damaged.sum() > few) | needs_all)), ways)


def _solve_rows(
    spectrum: Spectrum,
    guess: Window,
    missing: Mask,
    push: Window,
    dark_times: Bool[Array, " time"],
    sfreq: float,
    steps: int,
    rows: Rows,
) -> Float[Array, "2 row time"]:
    missing, own_power = missing[rows], spectrum.own_power[rows]
    dark = missing & dark_times
    spans = missing & ~dark
    coupling, inflation = _couple_tiles(spectrum.broadband[rows][:, rows], spans)
    back, on = edges.edge_distances(missing)
    inside = 1 - jnp.exp(-jnp.minimum(back, on) / (_RAMP_SECONDS * sfreq))
    root, deep = jnp.sqrt(own_power), spans * inside
    at_edges = spans * (1 - inside) * _innovation(own_power)

    def ease_spans(residual: Window) -> Window:
        shaped = filtered(root, deep * residual).reshape(len(residual), _TILES, -1)
        coupled = jnp.einsum("kij,jkt->ikt", coupling, shaped).reshape(residual.shape)
        return deep * filtered(root, coupled) + at_edges * residual

    precondition = ease_spans
    in_dark = jnp.zeros(())
    if rows is _ALL:
        inside_dark = dark_times * jnp.min(inside, axis=0, where=dark, initial=1.0)
        in_dark = _gap_variance(spectrum.whole_forecast, *edges.edge_distances(dark[:1]))

        def ease_blackouts(residual: Window) -> Window:
            power, turned = spectrum.whitening**-2, spectrum.components.T @ (dark * residual)
            smooth = inside_dark * filtered(power, inside_dark * turned)
            at_edges = (dark_times - inside_dark) * turned * _innovation(power)
            return dark * (spectrum.components @ (smooth + at_edges))

        def precondition(residual: Window) -> Window:
            return _if_any(spans, ease_spans, residual) + _if_any(dark, ease_blackouts, residual)

    in_rows = replace(spectrum, components=spectrum.components[rows])
    change = conjugate_gradients(
        lambda change: missing * apply_precision(in_rows, change),
        missing * push[rows],
        precondition,
        steps=steps,
        tolerance=_TOLERANCE,
    )
    ceiling = _gap_variance(spectrum.whole_forecast[rows], back, on)
    alone = _gap_variance(spectrum.own_forecast[rows], back, on)
    in_company = alone * jnp.repeat(inflation.T, guess.shape[1] // _TILES, axis=1)
    variance = jnp.minimum(jnp.maximum(in_company, dark * in_dark), ceiling)
    return jnp.stack([guess[rows] + change, missing * variance])


def _if_any(mask: Mask, function: Callable[[Window], Window], window: Window) -> Window:
    return jax.lax.cond(mask.any(), function, jnp.zeros_like, window)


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


def _gap_variance(forecast: Float[Array, "channel lag"], back: Window, on: Window) -> Window:
    """Variance at `back` and `on` samples from a gap's edges; exact for a first-order process."""

    def at(distance: Window) -> Window:
        index = jnp.clip(distance - 1, 0, forecast.shape[1] - 1).astype(jnp.int32)
        return jnp.take_along_axis(forecast, index, axis=1, mode="clip")

    return 1 / (1 / at(back) + 1 / at(on) - 1 / forecast[:, -1:])
