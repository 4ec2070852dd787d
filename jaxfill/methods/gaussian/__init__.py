"""The recording as a stationary Gaussian process in space and time, fitted to itself.

A fill is the mean of the missing samples given the observed ones. `posterior` computes it in steps:

1. `trend` takes off offsets, drift and mains `hum`, and predicts the `levels` of absent channels.
2. `spectral` fills the channels that the fit saw well. Their cross-`spectrum` gives a precision
   operator, and `solver` finds the conditional mean under it in overlapping `windows`.
3. `constraints` restores exact linear relations between those channels.
4. `regression` predicts the other channels from them in frequency `bands`. Its weights come from
   `regression_fit`, under a `prior` made of a spatial `field` over the `electrodes` and of earlier
   recordings, and from a `cohort` of other people.

Every covariance of the fit weights its instants as `robust` says. Around those steps, `moment`
hides outliers from a fill, and makes its error bars follow the recording.
"""

from jaxfill.methods.gaussian.method import Gaussian
from jaxfill.methods.gaussian.posterior import GaussianParams, gaussian_fill

__all__ = ["Gaussian", "GaussianParams", "gaussian_fill"]
