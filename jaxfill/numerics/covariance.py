"""The covariance between channels at one instant, from samples with gaps.

It is found by expectation-maximisation (Dempster, Laird and Rubin, 1977). With `P` the inverse of
the present estimate, the missing entries `m` of a column have, given its observed entries `o`,

    the mean  -P_mm⁻¹ P_mo x_o   and the covariance  P_mm⁻¹.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from array_api_compat import is_lazy_array
from jaxtyping import Bool, Float

from jaxfill.numerics.arrays import AnyArray, namespace
from jaxfill.numerics.cg import solve_within
from jaxfill.numerics.linalg import power_of_two
from jaxfill.numerics.signals import Signal

_LEAST_COLUMNS = 4096
_COLUMNS_PER_CHANNEL = 32
_TOLERANCE = 1e-4  # of the conjugate gradients, relative to the first residual
_EM_TOLERANCE = 3e-3
_STEPS_PER_ROUND = 8  # Few are enough, because each round starts from the last one's solution.


def pick_columns(signals: Sequence[np.ndarray]) -> Float[np.ndarray, "channel column"]:
    """A bounded number of evenly spread instants that have data."""
    joined = np.concatenate(signals, axis=1)
    useful = np.flatnonzero(np.isfinite(joined).any(axis=0))
    count = max(_LEAST_COLUMNS, power_of_two(_COLUMNS_PER_CHANNEL * len(joined)))
    if len(useful) > count:
        useful = useful[np.linspace(0, len(useful) - 1, count).astype(int)]
    return joined.take(useful, axis=1)


def conditional_change(
    precision: Float[AnyArray, "channel channel"],
    missing: Bool[AnyArray, "channel time"],
    right: Float[AnyArray, "channel time"],
    steps: int = 40,
) -> Float[AnyArray, "channel time"]:
    """For each column, the `d` on its missing entries that minimises `dᵀ P d / 2 - rightᵀ d`.

    If `right` is `-P x`, then `x + d` holds their conditional mean. If a draw from `N(0, P)` is
    added to `right`, it holds a draw from their conditional distribution.
    """

    def solve(precision: AnyArray, missing: AnyArray, right: AnyArray) -> AnyArray:
        scale = 1 / namespace(precision).diag(precision)[:, None]
        return solve_within(
            missing,
            lambda change: precision @ change,
            right,
            lambda residual: scale * residual,
            steps=steps,
            tolerance=_TOLERANCE,
            axis=0,
        )

    if is_lazy_array(right):
        return solve(precision, missing, right)
    needed, change = missing & (right != 0), np.zeros_like(right)
    if len(times := np.flatnonzero(needed.any(axis=0))):
        rows = np.flatnonzero(missing.take(times, axis=1).any(axis=1))
        parts = (each[rows].take(times, axis=1) for each in (missing, right))
        change[rows[:, None], times] = solve(precision[rows][:, rows], *parts)
    return change


def covariance_with_gaps(
    columns: Signal, ridge: float, rounds: int
) -> Float[np.ndarray, "channel channel"]:
    """The covariance of centred samples of about unit size, which have NaN in the gaps."""
    lacking = np.isnan(columns).sum(axis=0)
    whole, damaged = (
        np.compress(chosen, columns, axis=1).astype(np.float32)
        for chosen in (lacking == 0, (lacking > 0) & (lacking < len(columns)))
    )
    count, rows = max(whole.shape[1] + damaged.shape[1], 1), np.isnan(damaged).any(axis=1)
    missing, mean = np.isnan(damaged[rows]), np.where(np.isnan(damaged), 0, damaged)
    sums, block = whole @ whole.T, np.ix_(rows, rows)
    covariance = (sums + mean @ mean.T) / count + ridge * np.eye(len(columns))
    # The exact conditional covariance would need an inverse for every pattern of gaps. One draw of
    # each column's deviation from its conditional mean estimates it instead.
    noise = np.random.default_rng(0).standard_normal(missing.shape, np.float32)
    deviation = np.zeros_like(noise)
    for _ in range(rounds if missing.size else 0):
        before, precision = covariance.copy(), np.linalg.inv(covariance)
        root, of_rows = (
            x.astype(np.float32) for x in (np.linalg.cholesky(precision[block]), precision[rows])
        )
        step = partial(conditional_change, of_rows[:, rows], missing, steps=_STEPS_PER_ROUND)
        mean[rows] += step(-of_rows @ mean)
        deviation += step(root @ noise - of_rows[:, rows] @ deviation)
        covariance[rows] = (sums[rows] + mean[rows] @ mean.T) / count
        covariance[:, rows] = covariance[rows].T
        covariance[block] += deviation @ deviation.T / count + ridge * np.eye(len(deviation))
        # The change is measured against the covariance itself, whose weak directions matter most.
        if (
            np.linalg.norm(precision @ (covariance - before))
            < _EM_TOLERANCE * len(covariance) ** 0.5
        ):
            break
    return np.asarray(covariance)
