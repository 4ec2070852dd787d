"""Predict each channel of a Gaussian signal from all the others, without a regression for each.

With the precision matrix `P`, the error of that prediction and its variance are

    error[i] = (P x)[i] / P[i, i],    var(error[i]) = 1 / P[i, i].

A complex `P` must be Hermitian, as that of a cross-spectrum is.
"""

from jaxtyping import Float, Inexact

from jaxfill.numerics.arrays import AnyArray


def error_weights(
    precision: Inexact[AnyArray, "*batch channel channel"],
) -> Inexact[AnyArray, "*batch channel channel"]:
    """Their product with a (channel, time) signal is each channel less its prediction."""
    return precision / precision.diagonal(axis1=-2, axis2=-1).real[..., None]


def error_variance(
    precision: Inexact[AnyArray, "*batch channel channel"],
) -> Float[AnyArray, "*batch channel"]:
    return 1 / precision.diagonal(axis1=-2, axis2=-1).real
