"""The fitted process, and the mean and standard deviation of the missing samples under it.

`posterior` is the one computation. The engine gives it NumPy arrays, so that nothing is compiled,
and these may have a leading axis of epochs. `gaussian_fill` traces it whole.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxfill.core.errors import InputError
from jaxfill.core.late import Array, ArrayLike, jax, jit, jnp
from jaxfill.methods.calibration import Calibration, damage_masks
from jaxfill.methods.gaussian import constraints, regression, spectral
from jaxfill.methods.gaussian.constraints import Constraints
from jaxfill.methods.gaussian.moment import Moment
from jaxfill.methods.gaussian.regression import Regression
from jaxfill.methods.gaussian.spectral import MAX_STEPS, TOLERANCE, SpectralModel
from jaxfill.numerics.arrays import AnyArray, namespace
from jaxfill.numerics.drift import Anchors, Samples
from jaxfill.numerics.linalg import full_precision
from jaxfill.numerics.pytrees import pytree, static


@pytree("gaussian")
class GaussianParams:
    """A Gaussian process that was fitted to a recording."""

    measured: tuple[bool, ...] = static()  # for each channel, whether the fit saw most of it
    spectral: SpectralModel  # of the measured channels
    constraints: Constraints | None  # among the measured channels
    regression: Regression | None  # of the other channels on the measured ones
    chains: Constraints | None = None  # among all channels of a bipolar montage
    moment: Moment | None = None  # None if the fit saw too little to tell what is usual
    calibration: Calibration | None = None  # for `gaussian_fill`; the engine applies its own
    # In the self-check: measured channels that `regression` predicts too, and does not read.
    stand_ins: tuple[bool, ...] | None = static(default=None, stored=False)

    @property
    def predictors(self) -> Bool[np.ndarray, " channel"]:
        return np.asarray(np.array(self.measured) & ~np.array(self.stand_ins or False))


def gaussian_fill(
    params: GaussianParams,
    signal: ArrayLike,
    missing: ArrayLike,
    *,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
    robust: bool = True,
) -> tuple[Float[Array, "channel time"], Float[Array, "channel time"]]:
    """Fills gaps with their conditional mean under a fitted Gaussian process.

    It is pure, for `jax.jit`, `jax.vmap` and `jax.grad`, and compiles once for each shape.

    Args:
        params: The `params` of a model that `jaxfill.fit` made with the `gaussian` method.
        signal: `(channel, time)`, with the channels, the rate and the unit of the fit. The gaps may
            hold anything, and the gradient with respect to them is zero.
        missing: True in the gaps. It has the signal's shape, or a flag for each channel. A sample
            that is not finite is missing too.
        tolerance: The conjugate gradients stop at this share of their first residual.
        max_steps: They stop after this many steps at the latest.
        robust: As in a repair, artifacts are not read, and the deviation follows the moment. Those
            are found by a callback to the host, and count as constants in a gradient. Static under
            `jit`.

    Returns:
        The filled signal and its standard deviation, in the signal's dtype. Observed samples are
        unchanged, and their deviation is zero. They are those of `jaxfill.repair` with that model.
        Both are NaN in a channel that the fit could not relate to any other, because it had no
        samples, no position and no history.

    Raises:
        InputError: If the parameters are another method's, or the shapes do not suit them.
    """
    if not isinstance(params, GaussianParams):
        raise InputError(f"params must be those of the gaussian method, not {type(params)}.")
    samples, gaps = jnp.asarray(signal), jnp.asarray(missing)
    channels = len(params.measured)
    if (
        samples.ndim != 2
        or len(samples) != channels
        or not samples.size
        or jnp.iscomplexobj(samples)
    ):
        raise InputError(
            f"The signal must be real and ({channels}, time), as at the fit, but it is "
            f"{samples.dtype} of shape {samples.shape}. Use jax.vmap for a batch."
        )
    if gaps.dtype != bool or gaps.shape not in (samples.shape, (channels,), (channels, 1)):
        raise InputError(
            f"`missing` must be boolean, of shape {samples.shape} or {(channels,)}, but it is "
            f"{gaps.dtype} of shape {gaps.shape}."
        )
    gaps = gaps.reshape(channels, -1) | ~jnp.isfinite(samples)
    params = params if robust else replace(params, moment=None)
    return _traced(params, samples, gaps, tolerance, max_steps)


@jit
@full_precision
def _traced(
    params: GaussianParams, signal: Array, missing: Array, tolerance: Array, max_steps: Array
) -> tuple[Array, Array]:
    dtype = jnp.promote_types(signal.dtype, jnp.float32)

    def cast(leaf: Array) -> Array:
        if jnp.iscomplexobj(leaf):
            return leaf.astype(jnp.promote_types(dtype, jnp.complex64))
        return leaf if leaf.dtype == bool else leaf.astype(dtype)

    outliers, factors = _assessed(params.moment, jnp.where(missing, jnp.nan, signal.astype(dtype)))
    values, std = posterior(
        jax.tree.map(cast, replace(params, moment=None)),
        signal.astype(dtype),
        missing,
        outliers,
        tolerance=tolerance.astype(dtype),
        max_steps=max_steps,
    )
    std *= factors
    if calibration := params.calibration:
        dead, blackout = missing.all(axis=1), missing.all(axis=0)
        std = calibration.scaled(std, damage_masks(missing, dead, calibration.unseen, blackout))
    result = signal.dtype if jnp.issubdtype(signal.dtype, jnp.floating) else dtype
    values, std = jnp.where(missing, values, signal), jnp.where(missing, std, 0)
    return values.astype(result), std.astype(result)


def _assessed(moment: Moment | None, signal: Array) -> tuple[Array | None, Array | float]:
    """The search for outliers has no fixed shapes, so the host does it."""
    if moment is None:
        return None, 1.0
    from jax.experimental.buffer_callback import buffer_callback

    def on_host(moment: Moment, signal: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        moment, samples = jax.tree.map(np.asarray, moment), np.asarray(signal).astype(float)
        outliers, factors = moment.assess(samples, np.isnan(samples), np.ones(len(samples), bool))
        return outliers, factors.astype(np.float32)

    def in_place(_: object, outputs: Any, moment: Moment, signal: ArrayLike) -> None:
        for output, values in zip(outputs, on_host(moment, signal), strict=True):
            np.asarray(output)[...] = values

    shapes = tuple(jax.ShapeDtypeStruct(signal.shape, kind) for kind in (bool, np.float32))
    outliers, factors = jax.lax.platform_dependent(
        *jax.lax.stop_gradient((moment, signal)),
        # On a CPU, `pure_callback` waits for a thread of the pool that runs it, and can deadlock.
        cpu=buffer_callback(in_place, shapes, vmap_method="sequential"),
        default=partial(jax.pure_callback, on_host, shapes, vmap_method="sequential"),
    )
    return outliers, factors


def posterior(
    params: GaussianParams,
    signal: Samples,
    missing: Bool[AnyArray, "*epoch channel time"],
    outliers: Bool[AnyArray, "*epoch channel time"] | None = None,
    *,
    anchors: Anchors | None = None,
    wanted: Bool[np.ndarray, " time"] | None = None,
    tolerance: float | Array = TOLERANCE,
    max_steps: int | Array = MAX_STEPS,
) -> tuple[Samples, Samples]:
    """The estimates and their standard deviation, which hold where the signal is `missing`.

    Windows far from any `wanted` instant are skipped.
    The `outliers` are observed, but serve only where an exact relation vouches for them.
    """
    measured, predictors = np.array(params.measured), params.predictors
    gaps, in_gaps = missing, None
    if outliers is not None:
        missing = missing | outliers
    if isinstance(gaps, np.ndarray) and (outliers is not None or params.stand_ins):
        in_gaps = gaps[..., predictors, :].any(axis=-2)

    def rows(array: AnyArray | None, chosen: np.ndarray) -> Any:
        return array if array is None or chosen.all() else array[..., chosen, :]

    values, std = spectral.fill(
        params.spectral,
        _with_nan(signal, missing, measured),
        rows(anchors, measured),
        wanted,
        in_gaps,
        tolerance,
        max_steps,
    )
    if params.constraints is not None:
        values = constraints.enforce(params.constraints, values, rows(missing, measured))
    if params.regression is not None:
        targets = _with_nan(signal, missing, ~predictors)
        anchors = rows(anchors, ~predictors)
        others = regression.fill(params.regression, values, std, targets, anchors, wanted)
        values = _interleave(predictors, rows(values, predictors[measured]), others[0])
        std = _interleave(predictors, rows(std, predictors[measured]), others[1])
    if params.chains is not None:
        values = constraints.enforce(params.chains, values, missing)
    for relations, chosen in ((params.constraints, measured), (params.chains, measured | True)):
        if relations is not None and outliers is not None:
            seen = namespace(signal).where(rows(outliers, chosen), rows(signal, chosen), np.nan)
            known = rows(values, chosen), rows(missing, chosen), seen
            restored = constraints.restore(relations, *known, params.spectral.trend.sfreq)
            values = _interleave(chosen, restored, values[..., ~chosen, :])
    return values, std


def _with_nan(signal: AnyArray, missing: AnyArray, rows: np.ndarray) -> AnyArray:
    """A copy of some rows, with NaN in their gaps."""
    if not isinstance(signal, np.ndarray):
        return jnp.where(missing[rows], jnp.nan, signal[rows])
    part = signal[..., rows, :]
    np.copyto(part, np.nan, where=missing[..., rows, :])
    return part


def _interleave(is_first: np.ndarray, first: AnyArray, second: AnyArray) -> AnyArray:
    if not isinstance(first, np.ndarray):
        return jnp.concatenate([first, second])[np.argsort(np.argsort(~is_first, stable=True))]
    # Epochs lie end to end in memory, as the engine needs them.
    whole = np.empty((len(is_first), *first.shape[:-2], first.shape[-1])).swapaxes(0, -2)
    whole[..., is_first, :], whole[..., ~is_first, :] = first, second
    return whole
