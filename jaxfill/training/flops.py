"""A model's arithmetic, and the most that a chip can do.

XLA's own count takes a loop's body once and a fused kernel as nothing, so the jaxpr is counted.
"""

import math
from typing import Any

from jax.extend import core

# Dense bfloat16 TFLOP/s of one JAX device, from the makers' data sheets. The first match holds.
_PEAKS = {
    "GB200": 2500,
    "B200": 2250,
    "H100 PCIe": 756,
    "H100 NVL": 835,
    "H200 NVL": 835,
    "H100": 989,
    "H200": 989,
    "A100": 312,
    "L40S": 362,
    "L40": 181,
    "L4": 121,
    "TPU v4": 275,
    "TPU v5 lite": 197,
    "TPU v5e": 197,
    "TPU v5": 459,
    "TPU v6": 918,
}


def peak(device_kind: str) -> float | None:
    return next((1e12 * x for name, x in _PEAKS.items() if name in device_kind), None)


def count(jaxpr: Any) -> int:
    """Of matrix products and convolutions, with two operations for a multiply-add."""
    return sum(map(_of_equation, jaxpr.eqns))


def _of_equation(equation: Any) -> int:
    name, options = equation.primitive.name, equation.params
    if name not in ("dot_general", "conv_general_dilated"):
        inner = [count(each) for each in core.jaxprs_in_params(options)]
        repeats = options["length"] if name == "scan" else 1
        return max(inner) if name == "cond" else repeats * sum(inner)
    left, right = (variable.aval.shape for variable in equation.invars)
    if name == "dot_general":
        summed = math.prod(left[axis] for axis in options["dimension_numbers"][0][0])
    else:
        summed = math.prod(right) // right[options["dimension_numbers"].rhs_spec[0]]
    return 2 * summed * math.prod(equation.outvars[0].aval.shape)
