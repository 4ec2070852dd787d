"""Every method by name, and which to use for each kind of signal."""

from collections.abc import MutableMapping

from jaxfill.core.labels import HEART_KINDS, NEURAL_KINDS
from jaxfill.core.late import Classes
from jaxfill.methods.base import Method, Sensors
from jaxfill.methods.beats import Beats
from jaxfill.methods.gaussian import Gaussian
from jaxfill.methods.spatial import Neighbours, Regression, Spline
from jaxfill.methods.temporal import Linear, Mean, Zero
from jaxfill.numerics.pytrees import STORABLE

_ON_THE_HOST = Gaussian, Beats, Spline, Neighbours, Regression, Zero, Mean, Linear
_CLASSES = Classes(
    {method.name: method for method in _ON_THE_HOST},
    # These import JAX.
    optspace="jaxfill.methods.optspace:OptSpace",
    fft="jaxfill.methods.classical:Fourier",
    knn="jaxfill.methods.classical:Knn",
    factorization="jaxfill.methods.classical:Factorization",
)
STORABLE.update({f"method {name}": method for name, method in _CLASSES.data.items()})
METHODS: MutableMapping[str, type[Method]] = _CLASSES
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
