"""Pure functions for `jax.jit`, `jax.vmap` and `jax.grad`. `docs/functional.md` has examples.

Arrays are (channel, time), and a mask is True where a sample is missing. A sample that is not
finite is missing too. What a gap holds reaches neither a result nor a gradient. A result has the
dtype of its input, and is NaN where nothing determines it.
"""

import os
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Float

from jaxfill.adapters.stream_step import Step
from jaxfill.core.errors import InputError, require_choice
from jaxfill.methods.gaussian import GaussianParams, gaussian_fill
from jaxfill.methods.optspace import OptSpace
from jaxfill.methods.optspace.completion import complete
from jaxfill.numerics import splines
from jaxfill.numerics.linalg import full_precision

__all__ = ["gaussian_fill", "network", "optspace", "spherical_spline", "stream_step"]


def optspace(
    matrix: ArrayLike,
    missing: ArrayLike,
    *,
    rank: int,
    iterations: int = 50,
    seed: ArrayLike = 0,
    return_residual: bool = False,
) -> Float[Array, "row column"] | tuple[Float[Array, "row column"], Float[Array, ""]]:
    """Fills the missing entries of a matrix from a model of low rank.

    A matrix that has this rank almost exactly is solved to rounding error. Any other gets the
    `iterations` of the published descent, whose early end guards against overfitting.

    Args:
        matrix: (row, column).
        missing: Of the same shape, or a flag for each row.
        rank: It is lowered if the matrix has too few entries for it. Static under `jit`.
        iterations: Most steps of descent. Static under `jit`.
        seed: For the trimming of overrepresented rows and columns, which is random.
        return_residual: Static under `jit`.

    Returns:
        The matrix, with its observed entries as they were. Gaps stay NaN in a row or column that
        has fewer entries than the rank, since any values would fit there. With `return_residual`,
        also the norm of the model's error on the observed entries, over the norm of those. A few
        times 1e-6 or less means that the model has converged to an exact fit.
    """
    if rank is None:
        raise InputError("optspace needs a `rank`. The method `optspace` of repair chooses one.")
    OptSpace(rank, iterations=iterations)  # This checks the options.
    matrix, values, missing = _checked(matrix, missing)
    model, residual = complete(
        jnp.where(missing, jnp.nan, values),
        jax.random.key(seed),
        rank=int(rank),
        iterations=int(iterations),
    )
    filled = jnp.where(missing, model.astype(matrix.dtype), matrix)
    return (filled, residual.astype(matrix.dtype)) if return_residual else filled


def spherical_spline(
    signal: ArrayLike, missing: ArrayLike, positions: ArrayLike, *, origin: Any = None
) -> Float[Array, "channel time"]:
    """Fills each missing sample from the other electrodes at its instant, as MNE-Python does.

    Args:
        signal: (channel, time).
        missing: A flag for each channel, which takes one linear solve, or for each sample, which
            takes one for each instant.
        positions: (channel, 3), in any unit. A channel whose row is NaN is not read or filled.
        origin: The centre of the head, in that unit. None fits a sphere to the positions.

    Returns:
        The signal, with its observed samples as they were. Gaps stay NaN at an instant at which
        no electrode is observed. With a flag for each channel, they also do at an instant at which
        a channel that is not flagged holds NaN.
    """
    bad = jnp.asarray(missing)
    signal, values, missing = _checked(signal, bad)
    positions = _shaped("positions", positions, (len(signal), 3), values.dtype)
    origin = None if origin is None else _shaped("origin", origin, (3,), values.dtype)
    by_channel = None if bad.shape == signal.shape else bad.ravel()
    estimate = _spline(values, missing, by_channel, positions, origin)
    return jnp.where(missing, estimate.astype(signal.dtype), signal)


@jax.jit
@full_precision
def _spline(
    values: Array, missing: Array, bad: Array | None, positions: Array, origin: Array | None
) -> Array:
    placed = jnp.isfinite(positions).all(axis=1)
    usable = ~missing & placed[:, None]
    known = usable.any(axis=0)
    if bad is not None:
        known &= (usable == (~bad & placed)[:, None]).all(axis=0)
        usable = ~bad & placed
    estimate = splines.interpolate(splines.directions(positions, origin), values, usable)
    return jnp.where(known & placed[:, None], estimate, jnp.nan)


def stream_step(params: GaussianParams, *, detect: str = "obvious", delay: float = 0.0) -> Step:
    """The pure step of `jaxfill.Stream`, whose arguments these are. Call this outside `jit`.

    `step(state, piece, noise=None)` takes (channel, time) samples with NaN in their gaps, as a
    NumPy or a JAX array. It gives the next state, and as many samples as `data`, `std`, `filled`
    and `trust`. Standard normal `noise` of the piece's shape turns the mean into a draw. The first
    state is `step.start`, and the first `step.lag` outputs lie before the stream's start.

    Args:
        params: The `params` of a model that `jaxfill.fit` made with the `gaussian` method.
    """
    return Step(params, detect, delay)


def network(
    model: Any, participant: str | None = None
) -> tuple[Callable[..., dict[str, Array]], dict[str, Array]]:
    """The forward function of an exported network, and its weights.

    `forward(weights, signal, missing, positions=None)` takes one window, at the rate and scale of
    the training data, with the channels in their order there. It gives the network's own output:
    "mean" and, if it has one, "variance", or the "chances" of a classifier. The network computes in
    float32, whatever the dtype. Only a network that reads `positions` needs them, in metres.

    Args:
        model: The folder of an export, or what `jaxfill.load` gave for it.
        participant: Whose layers to use, if the network has those of several.
    """
    # Flax takes a while to import, and only networks need it.
    from jaxfill.models.batch import Batch
    from jaxfill.models.learned import Learned
    from jaxfill.models.opening import open_network

    if isinstance(model, Learned):
        built, weights = model.network, dict(model.weights)
        participant = participant or model.participant
    elif isinstance(model, str | os.PathLike):
        built, weights = open_network(model)
    else:
        raise InputError(f"The model must be an exported network or its folder, not {model!r}.")
    layout, serves = built.layout, built.traits.serves
    if participant is not None:
        require_choice("participant", participant, layout.names)
    elif serves == "each" and len(layout.names) > 1:
        raise InputError(f"{built.name} needs a `participant`: one of {', '.join(layout.names)}.")
    who = layout.names.index(participant) if participant else 0

    def forward(
        weights: Mapping[str, Any], signal: Any, missing: Any, positions: Any = None
    ) -> dict[str, Array]:
        signal, values, missing = _checked(signal, missing)
        count = len(signal) if serves == "positions" else layout.counts[who]
        values = _shaped("signal", values, (count, layout.window), jnp.float32)
        if positions is None and serves == "positions":
            raise InputError(f"{built.name} needs the `positions` of the channels.")
        positions = jnp.zeros((count, 3)) if serves != "positions" else positions
        positions = _shaped("positions", positions, (count, 3), jnp.float32)
        placed = jnp.isfinite(positions).all(axis=1, keepdims=True)
        # A participant with fewer channels than another is padded with missing ones.
        rows = ((0, max(layout.counts) - count if serves == "each" else 0), (0, 0))
        batch = Batch(
            jnp.pad(values, rows)[None],
            jnp.pad(missing | ~placed, rows, constant_values=True)[None],
            jnp.full(1, who, jnp.int32),
            jnp.pad(jnp.where(placed, positions, 0.0), rows)[None],
        )
        outputs = {
            k: x[0].astype(signal.dtype) for k, x in built.impute(dict(weights), batch).items()
        }
        if built.traits.classifies:
            return outputs
        return {name: jnp.where(placed, x[:count], jnp.nan) for name, x in outputs.items()}

    return forward, jax.device_put(weights)


def _checked(signal: Any, missing: Any) -> tuple[Array, Array, Array]:
    """The signal as floats; the same in at least float32, with 0 in the gaps; and the gaps."""
    signal, missing = jnp.asarray(signal), jnp.asarray(missing)
    if signal.ndim != 2 or not signal.size or jnp.iscomplexobj(signal):
        raise InputError(
            f"The signal must be real and (channel, time), but it is {signal.dtype} of shape "
            f"{signal.shape}. Use jax.vmap for a batch."
        )
    by_channel = (len(signal),), (len(signal), 1)
    if missing.dtype != bool or missing.shape not in (signal.shape, *by_channel):
        raise InputError(
            f"`missing` must be boolean, of shape {signal.shape} or {signal.shape[:1]}, but it is "
            f"{missing.dtype} of shape {missing.shape}."
        )
    signal = signal.astype(jnp.result_type(signal, float))
    missing = missing.reshape(len(signal), -1) | ~jnp.isfinite(signal)
    values = jnp.where(missing, 0.0, signal).astype(jnp.promote_types(signal.dtype, jnp.float32))
    return signal, values, missing


def _shaped(name: str, array: Any, shape: tuple[int, ...], dtype: Any) -> Array:
    converted = jnp.asarray(array, dtype)
    if converted.shape != shape:
        raise InputError(f"The {name} must have the shape {shape}, not {converted.shape}.")
    return converted
