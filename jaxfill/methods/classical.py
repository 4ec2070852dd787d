"""The training-free baselines of the PulseImpute papers, on windows of ten seconds."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfill.methods.base import Chunk, Evidence, Fill, Filler, Method
from jaxfill.methods.tiling import by_windows, fill_each_channel
from jaxfill.numerics.linalg import full_precision, solve_small
from jaxfill.numerics.signals import Signal, observed_mean

Window = Float[Array, "channel time"]  # NaN where missing

_SECONDS = 10.0
_WAVES = 150
_NEIGHBOURS = 10
_MOST_KNN_SAMPLES = 1024  # it compares every instant with every other
_RANK, _RIDGE, _SWEEPS = 10, 0.003, 30


def fourier(window: Float[Array, "1 time"]) -> Float[Array, "1 time"]:
    """A sum of sinusoids that fits the observed samples, chosen one by one from their spectrum."""
    observed = ~jnp.isnan(window[0])
    size, time = (
        2 * len(observed),
        jnp.arange(len(observed)),
    )  # padded, for frequencies between bins

    def add_wave(_: int, model: Array) -> Array:
        spectrum = jnp.fft.rfft(jnp.where(observed, window[0] - model, 0.0), size)
        peak = jnp.abs(spectrum).argmax()
        # Half of the wave's amplitude, since gaps make one frequency leak into the others.
        wave = spectrum[peak] * jnp.exp(2j * jnp.pi * (peak * time % size) / size)
        return model + wave.real / observed.sum()

    return jax.lax.fori_loop(0, _WAVES, add_wave, jnp.full(len(time), jnp.nanmean(window)))[None]


def knn(window: Window) -> Window:
    """The mean of the ten most like instants, judged by the channels that both have.

    An instant without any channel takes the ten that are nearest in time.
    """
    observed = ~jnp.isnan(window)
    known, seen = jnp.where(observed, window, 0.0), observed.astype(window.dtype)
    shared, time = seen.T @ seen, jnp.arange(window.shape[1])
    squares = (known**2).T @ seen + seen.T @ known**2 - 2 * known.T @ known
    unlikeness = jnp.where(shared > 0, squares.clip(1e-6) / shared.clip(1), jnp.inf)
    apart = 1.0 * (time[:, None] - time) ** 2
    distance = jnp.where(observed.any(axis=0)[:, None], unlikeness, apart)

    def one_channel(values: Array, usable: Array) -> Array:
        closeness, which = jax.lax.top_k(
            jnp.where(usable, 1 / distance, 0), min(_NEIGHBOURS, len(time))
        )
        return jnp.sum(closeness * values[which], axis=1) / closeness.sum(axis=1)

    return jax.lax.map(
        lambda row: jax.lax.cond(row[1].all(), lambda values, _: values, one_channel, *row),
        (known, observed),
    )


def factorization(window: Window) -> Window:
    """Low-rank completion by alternating ridge regressions. An empty row or column stays NaN."""
    observed = ~jnp.isnan(window)
    known, seen = jnp.where(observed, window, 0.0), observed.astype(window.dtype)
    strengths, directions = jnp.linalg.eigh(known @ known.T)
    ridge = _RIDGE * jnp.sqrt(strengths[-1]) + 1e-12

    def regress(basis: Array, values: Array, weights: Array) -> Array:
        outer = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
        grams = (weights @ outer).reshape(-1, *basis.shape[1:] * 2) + ridge * jnp.eye(
            basis.shape[1]
        )
        return solve_small(grams, values @ basis)

    def sweep(_: int, by_channel: Array) -> Array:
        return regress(regress(by_channel, known.T, seen.T), known, seen)

    by_channel = jax.lax.fori_loop(
        0, _SWEEPS, sweep, (directions * strengths.clip(0) ** 0.25)[:, -_RANK:]
    )
    estimate = by_channel @ regress(by_channel, known.T, seen.T).T
    return jnp.where(observed.any(axis=0) & observed.any(axis=1)[:, None], estimate, jnp.nan)


def _filler(
    evidence: Evidence, complete: Callable[[Window], Window], most: float, alone: bool = False
) -> Filler:
    longest = max(excerpt.shape[1] for excerpt in evidence.excerpts)
    window = max(round(min(_SECONDS * evidence.sensors.sfreq, most, longest)), 2)

    def on_windows(windows: Signal) -> dict[str, Array]:
        return {"mean": _for_each(complete, windows.astype(np.float32))}

    def fill(chunk: Chunk) -> Fill:
        level = observed_mean([chunk.signal])[:, None]
        spread = np.sqrt(observed_mean([(chunk.signal - level) ** 2]))[:, None]
        standard = (chunk.signal - level) / np.where(spread > 0, spread, 1.0)
        wanted = np.isnan(standard).any(axis=0)
        if alone or not wanted.any():
            return Fill(level + spread * fill_each_channel(on_windows, standard, window))
        return Fill(level + spread * by_windows(on_windows, standard, window, wanted)["mean"])

    return fill


_for_each = jax.jit(full_precision(jax.lax.map), static_argnums=0)


class Fourier(Method):
    """Continues each channel's strongest sinusoids through its gaps."""

    name = "fft"

    def fit(self, evidence: Evidence) -> Filler:
        return _filler(evidence, fourier, most=1 << 14, alone=True)


class Knn(Method):
    """Takes a sample from the instants at which the other channels were most alike."""

    name = "knn"

    def fit(self, evidence: Evidence) -> Filler:
        return _filler(evidence, knn, most=_MOST_KNN_SAMPLES)


class Factorization(Method):
    """Completes channels by time as a matrix of rank ten."""

    name = "factorization"

    def fit(self, evidence: Evidence) -> Filler:
        return _filler(evidence, factorization, most=1 << 12)
