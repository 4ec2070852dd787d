"""The training-free baselines of the PulseImpute papers, on windows of ten seconds."""

import abc
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfill.methods.base import Evidence, Fill, Method, Missing, Request
from jaxfill.numerics import windows
from jaxfill.numerics.batching import batched
from jaxfill.numerics.linalg import full_precision, masked_grams, solve_small
from jaxfill.numerics.pytrees import pytree, static
from jaxfill.numerics.signals import Signal, observed_mean

Window = Float[Array, "channel time"]  # NaN where missing

_SECONDS = 10.0
_WAVES = 150
_NEIGHBOURS = 10
_RANK = 10
_RIDGE = 0.003  # of the largest singular value
_SWEEPS = 30


def fourier(window: Float[Array, "1 time"]) -> Float[Array, "1 time"]:
    """A sum of sinusoids that fits the observed samples, chosen one by one from their spectrum."""
    observed = ~jnp.isnan(window[0])
    time = jnp.arange(len(observed), dtype=jnp.int32)
    size = 2 * len(observed)  # the padding gives frequencies between the window's own

    def add_wave(_: int, model: Array) -> Array:
        spectrum = jnp.fft.rfft(jnp.where(observed, window[0] - model, 0.0), size)
        peak = jnp.abs(spectrum).argmax()
        # This is half of the wave's amplitude, since gaps make one frequency leak into the others.
        turns = (peak * time % size).astype(window.dtype) / size
        wave = spectrum[peak] * jnp.exp(2j * jnp.pi * turns)
        return model + wave.real / observed.sum()

    return jax.lax.fori_loop(0, _WAVES, add_wave, jnp.full(len(time), jnp.nanmean(window)))[None]


def knn(window: Window) -> Window:
    """The mean of the ten most similar instants, judged by the channels that both have.

    An instant without any channel takes the ten that are nearest in time.
    """
    observed = ~jnp.isnan(window)
    known, seen = jnp.where(observed, window, 0.0), observed.astype(window.dtype)
    shared, time = seen.T @ seen, jnp.arange(window.shape[1])
    squares = (known**2).T @ seen + seen.T @ known**2 - 2 * known.T @ known
    difference = jnp.where(shared > 0, squares.clip(1e-6) / shared.clip(1), jnp.inf)
    apart = (time[:, None] - time).astype(window.dtype) ** 2
    distance = jnp.where(observed.any(axis=0)[:, None], difference, apart)

    def one_channel(values: Array, usable: Array) -> Array:
        closeness, which = jax.lax.top_k(
            jnp.where(usable, 1 / distance, 0), min(_NEIGHBOURS, len(time))
        )
        return jnp.sum(closeness * values[which], axis=1) / closeness.sum(axis=1)

    def if_needed(values: Array, usable: Array) -> Array:
        return jax.lax.cond(usable.all(), lambda values, _: values, one_channel, values, usable)

    return batched(if_needed)(known, observed)


def factorization(window: Window) -> Window:
    """Low-rank completion by alternating ridge regressions. An empty row or column stays NaN."""
    observed = ~jnp.isnan(window)
    known, seen = jnp.where(observed, window, 0.0), observed.astype(window.dtype)
    strengths, directions = jnp.linalg.eigh(known @ known.T)
    ridge = _RIDGE * jnp.sqrt(strengths[-1]) + 1e-12

    def regress(basis: Array, values: Array, weights: Array) -> Array:
        return solve_small(masked_grams(basis, weights, ridge), values @ basis)

    def sweep(_: int, by_channel: Array) -> Array:
        return regress(regress(by_channel, known.T, seen.T), known, seen)

    by_channel = jax.lax.fori_loop(
        0, _SWEEPS, sweep, (directions * strengths.clip(0) ** 0.25)[:, -_RANK:]
    )
    estimate = by_channel @ regress(by_channel, known.T, seen.T).T
    return jnp.where(observed.any(axis=0) & observed.any(axis=1)[:, None], estimate, jnp.nan)


@functools.partial(jax.jit, static_argnums=0)
@full_precision
def _on_each(
    complete: Callable[[Array], Array], stack: Float[Array, "window channel time"]
) -> Float[Array, "window channel time"]:
    return batched(complete)(stack)


@pytree("window params")
class WindowParams:
    size: int = static()  # samples


class _Windowed(Method):
    """Standardises each channel, and completes one window at a time. It learns only their size."""

    most_samples: int  # in a window
    joins_channels = True

    @staticmethod
    @abc.abstractmethod
    def complete(window: Window) -> Window:
        """An estimate of each sample, or NaN."""

    def fit(self, evidence: Evidence) -> WindowParams:
        longest = max(excerpt.shape[1] for excerpt in evidence.excerpts)
        size = min(_SECONDS * evidence.sensors.sfreq, self.most_samples, longest)
        return WindowParams(max(round(size), 2))

    def fill(
        self, params: WindowParams, signal: Signal, missing: Missing, request: Request = Request()
    ) -> Fill:
        def on_stack(stack: Float[np.ndarray, "window channel time"]) -> Array:
            return _on_each(self.complete, stack.astype(np.float32))

        signal = np.where(missing, np.nan, signal)
        mean = observed_mean([signal])[:, None]
        std = np.sqrt(observed_mean([(signal - mean) ** 2]))[:, None]
        standard = (signal - mean) / np.where(std > 0, std, 1.0)
        if self.joins_channels and missing.any():
            wanted = np.asarray(missing.any(axis=0))
            estimate = windows.blend(on_stack, standard, params.size, wanted)
        else:
            estimate = windows.blend_each_channel(on_stack, standard, params.size)
        return Fill(mean + std * estimate)


class Fourier(_Windowed):
    """Continues each channel's strongest sinusoids through its gaps."""

    name = "fft"
    most_samples = 1 << 14
    joins_channels = False
    complete = staticmethod(fourier)


class Knn(_Windowed):
    """Takes a sample from the instants at which the other channels were most alike."""

    name = "knn"
    most_samples = 1 << 10  # it compares every instant with every other
    complete = staticmethod(knn)


class Factorization(_Windowed):
    """Completes channels by time as a matrix of rank ten."""

    name = "factorization"
    most_samples = 1 << 12
    complete = staticmethod(factorization)
