"""Every method by name, and which to use for each kind of signal."""

from jaxfill.core.labels import HEART_KINDS, NEURAL_KINDS
from jaxfill.methods.base import Method, Sensors
from jaxfill.methods.beats import Beats
from jaxfill.methods.classical import Factorization, Fourier, Knn
from jaxfill.methods.gaussian import Gaussian
from jaxfill.methods.optspace import OptSpace
from jaxfill.methods.spatial import Neighbours, Regression, Spline
from jaxfill.methods.temporal import Linear, Mean, Zero
from jaxfill.numerics.pytrees import storable

METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (
        Gaussian,
        Beats,
        OptSpace,
        Spline,
        Neighbours,
        Regression,
        Zero,
        Mean,
        Linear,
        Fourier,
        Knn,
        Factorization,
    )
}
for _name, _method in METHODS.items():
    storable(f"method {_name}", _method)
AUTO = dict.fromkeys(NEURAL_KINDS, "gaussian") | dict.fromkeys(HEART_KINDS, "beats")
IN_TIME = Linear()  # the last resort, which needs no fit


def default(kind: str) -> Method:
    return METHODS[AUTO[kind]]()


def rivals(sensors: Sensors) -> list[Method]:
    """What a user would do without us: interpolate in space where that is possible, or in time."""
    in_space = Spline() if sensors.kind == "eeg" else Neighbours()
    return [in_space, Linear()] if sensors.placed.sum() >= 2 else [Linear()]


def substitutes(sensors: Sensors) -> list[Method]:
    """Tried in turn on the samples that a method leaves."""
    return [Regression(), *rivals(sensors)]
