"""The potential as a smooth random field, which gives a covariance for every pair of electrodes.

In each band, with `d` the distance between two electrodes and `M` the Matérn 3/2 kernel,

    K = a aᵀ (broad M(d / l₁) + local M(d / l₂)) + common + diag(noise).

The amplitude `a` varies smoothly over the head. On the scalp, `K` also has a mirror image across
the midline and a dipole in each eye, and is re-referenced to a fitted mix of the usual sites.
The channels are sums of these electrodes. All parameters are standard normal, and `likelihood` fits
them to the working channels.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxfill.methods.gaussian import field_terms
from jaxfill.methods.gaussian.electrodes import Electrodes
from jaxfill.methods.gaussian.likelihood import (
    Covariances,
    Parameters,
    PullBack,
    Shapes,
    diagonals,
    fit_by_likelihood,
)
from jaxfill.numerics import geometry

# Lengths are in head radii. Intracranial contacts are scaled to lie this far from their neighbours.
_CONTACT_SPACING = 0.3
_AMPLITUDE_LENGTH_SCALE = 0.8  # of the amplitude, and of the electrodes' displacement
_LOCAL_LENGTH_SHARE = 1 / 3  # l₂ over l₁
# The usual reference sites (both ears, the nose, the vertex), and the eyes.
_REFERENCES = np.array([[-0.85, -0.1, -0.55], [0.85, -0.1, -0.55], [0, 1, -0.4], [0, 0, 1]])
_EYES = np.array([[-0.33, 0.85, -0.45], [0.33, 0.85, -0.45]])
_REFERENCE_POSITION_STD = 0.2
_EYE_POSITION_STD = np.array([0, 0.1, 0.1])
_EYE_SQUARED_RADIUS = 0.05

# The prior means of the log variances, where a typical channel has the variance 1.
_LOG_BROAD, _LOG_LOCAL, _LOG_EYES, _LOG_COMMON, _LOG_NOISE = -0.5, -2.5, -2.0, -2.0, -4.0
_LOG_VARIANCE_STD = 2.0
_LOG_NOISE_STD = 1.0  # between electrodes
_LOG_LENGTH_STD = 0.5
_BAND_STD = 0.5  # of one band's parameters around those that all bands share
LEAST_NOISE = 1e-4
_EXCESS_RIDGE = 1e-3
_BANDWISE = {
    *("variances", "length_scales", "amplitude", "noise", "noise_level", "common"),
    *("mirror", "eye_variances"),
}

# To the arguments of `field_terms.matern_sum`, and to any parameters besides.
_PullBackOfSmoothPart = Callable[[np.ndarray], tuple[tuple[np.ndarray, ...], Parameters]]


class Hyperprior(NamedTuple):
    # The effective sample size of a band. It is small, because the model is only approximate.
    samples: float
    length_scale: float  # the median of l₁
    log_amplitude_std: float
    position_std: float  # of the cap's smooth deformation
    own_position_std: float  # of each electrode's place within the deformed cap
    log_stretch_std: float  # of the length scale between the axes


SCALP = Hyperprior(10.0, 1.2, 0.4, 0.1, 0.03, 0.2)
INTRACRANIAL = Hyperprior(5.0, 1.2, 0.4, 0.1, 0.0, 0.3)


def standard_positions(positions: geometry.Positions, scalp: bool) -> geometry.Positions:
    """The positions, centred and in this module's unit of length. An unknown one becomes 0."""
    placed = np.isfinite(positions).all(axis=1)
    known = positions[placed]
    standard = np.zeros_like(positions)
    if len(known) < 2:
        return standard
    if scalp:
        known = known - geometry.sphere_centre(known)
        unit = np.linalg.norm(known, axis=1).mean()
    else:
        known = known - known.mean(axis=0)
        distance = geometry.distances(known)
        nearest = np.where(distance > 0, distance, distance.max()).min(axis=1)
        unit = np.median(nearest) / _CONTACT_SPACING
    standard[placed] = known / (unit or 1.0)
    return standard


def fit(
    empirical: Covariances,
    observed: Bool[np.ndarray, " channel"],
    band_weights: Float[np.ndarray, " band"],
    cap: Electrodes,
    channel_noise: Float[np.ndarray, "band channel"],
    scalp: bool,
) -> Covariances:
    """The channels' covariances, from `empirical` ones with a typical variance of 1."""
    incidence = cap.incidence
    positions = np.where(cap.ears[:, None], _REFERENCES[cap.ears.clip(0)], cap.positions)
    working = (observed[:, None] & (incidence != 0)).any(axis=0)
    # A dead electrode's noise stays unknown, and a log-normal's mean lies above its median.
    log_noise = _log_excess_noise(empirical, observed, incidence, working)
    log_noise += _LOG_NOISE + _LOG_NOISE_STD**2 / 4 * ~working
    field = Field(positions.astype(np.float32), _smoother(positions), log_noise, scalp)
    sums = None if np.array_equal(incidence, np.eye(len(incidence))) else incidence.astype("f4")

    def build(theta: Parameters) -> tuple[np.ndarray, PullBack]:
        electrodes, pull_back = field.covariances(theta)
        channels = electrodes if sums is None else sums @ electrodes @ sums.T
        diagonals(channels)[:] += channel_noise
        return channels, lambda gradient: pull_back(
            gradient if sums is None else sums.T @ gradient @ sums
        )

    samples = field.prior.samples * band_weights
    return fit_by_likelihood(build, field.shapes, empirical.astype(np.float32), observed, samples)


class Field(NamedTuple):
    """The electrodes' covariances as a function of the parameters, in the positions' dtype."""

    positions: Float[np.ndarray, "electrode 3"]
    smoother: Float[np.ndarray, "electrode white"]  # turns white noise into a smooth function
    log_noise: Float[np.ndarray, "band electrode"]  # the prior mean
    scalp: bool

    @property
    def prior(self) -> Hyperprior:
        return SCALP if self.scalp else INTRACRANIAL

    @property
    def shapes(self) -> Shapes:
        """A parameter of the bands has a first row that all share, and then one for each."""
        rows, (electrodes, white) = 1 + len(self.log_noise), self.smoother.shape
        everywhere = {
            "displacement": (white, 3),
            "own_displacement": (electrodes, 3),
            "stretch": (3,),
            "variances": (rows, 2),
            "length_scales": (rows, 2),
            "amplitude": (rows, white),
            "noise": (rows, electrodes),
            "noise_level": (rows, 1),
            "common": (rows, 1),
        }
        on_the_scalp = {
            "reference_displacement": _REFERENCES.shape,
            "reference_weights": (len(_REFERENCES) + 1,),
            "eye_displacement": (3,),
            "eye_radius": (),
            "mirror": (rows,),
            "eye_variances": (rows, 3),
        }
        return everywhere | (on_the_scalp if self.scalp else {})

    def covariances(self, theta: Parameters) -> tuple[np.ndarray, PullBack]:
        prior, count = self.prior, len(self.positions)
        theta = theta | {
            name: theta[name][0] + _BAND_STD * theta[name][1:] for name in _BANDWISE & set(theta)
        }
        stretch = np.exp(prior.log_stretch_std * theta["stretch"])
        places = self.positions + prior.position_std * self.smoother @ theta["displacement"]
        places = (places + prior.own_position_std * theta["own_displacement"]) * stretch
        variances = _variance(np.array([_LOG_BROAD, _LOG_LOCAL]), theta["variances"]).T
        lengths = prior.length_scale * np.exp(_LOG_LENGTH_STD * theta["length_scales"]).T
        lengths[1] *= _LOCAL_LENGTH_SHARE
        amplitude = np.exp(prior.log_amplitude_std * theta["amplitude"] @ self.smoother.T)
        own = _LOG_NOISE_STD * theta["noise"]
        noise = _variance(self.log_noise + own, theta["noise_level"]) * amplitude**2
        common = _variance(_LOG_COMMON, theta["common"])
        smooth = places.astype(self.positions.dtype), variances, lengths, amplitude
        field, to_smooth = _on_scalp(theta, *smooth) if self.scalp else _in_tissue(*smooth)
        field = field + common[..., None].astype(field.dtype)
        diagonals(field)[:] += noise

        def pull_back(gradient: np.ndarray) -> Parameters:
            (of_places, of_variances, of_lengths, of_amplitude), found = to_smooth(gradient)
            of_places, of_noise = of_places[:count], noise * diagonals(gradient)
            of_amplitude = of_amplitude[:, :count] + 2 * of_noise
            found |= {
                "displacement": prior.position_std * self.smoother.T @ (of_places * stretch),
                "own_displacement": prior.own_position_std * of_places * stretch,
                "stretch": prior.log_stretch_std * np.sum(of_places * places, axis=0),
                "variances": _LOG_VARIANCE_STD * (variances * of_variances).T,
                "length_scales": _LOG_LENGTH_STD * of_lengths.T,
                "amplitude": prior.log_amplitude_std * of_amplitude @ self.smoother,
                "noise": _LOG_NOISE_STD * of_noise,
                "noise_level": _LOG_VARIANCE_STD * of_noise.sum(axis=1, keepdims=True),
                "common": _LOG_VARIANCE_STD * common * gradient.sum(axis=(1, 2))[:, None],
            }
            return found | {
                name: np.concatenate([[found[name].sum(axis=0)], _BAND_STD * found[name]])
                for name in _BANDWISE & set(found)
            }

        return field, pull_back


def _in_tissue(*smooth: np.ndarray) -> tuple[np.ndarray, _PullBackOfSmoothPart]:
    field, pull_back = field_terms.matern_sum(*smooth)
    return field, lambda gradient: (pull_back(gradient), {})


def _on_scalp(
    theta: Parameters,
    places: Float[np.ndarray, "electrode 3"],
    variances: Float[np.ndarray, "2 band"],
    lengths: Float[np.ndarray, "2 band"],
    amplitude: Float[np.ndarray, "band electrode"],
) -> tuple[np.ndarray, _PullBackOfSmoothPart]:
    """The smooth field with its mirror image and the eyes, against the fitted reference."""
    count = len(places)
    sites = _REFERENCES + _REFERENCE_POSITION_STD * theta["reference_displacement"]
    places = np.concatenate([places, sites], dtype=places.dtype)
    # The two hemispheres may move together, or against each other.
    mirror = np.tanh(0.5 * theta["mirror"])
    brain, to_brain = field_terms.matern_sum(
        places,
        np.vstack([variances, mirror * variances[0]]),
        lengths[[0, 1, 0]],
        np.hstack([amplitude, np.ones((len(amplitude), len(sites)))]),
    )
    eyes, to_eyes = field_terms.eye_dipoles(
        places,
        _EYES + _EYE_POSITION_STD * theta["eye_displacement"],
        _EYE_SQUARED_RADIUS * float(np.exp(theta["eye_radius"])),
        _variance(_LOG_EYES, theta["eye_variances"]),
    )
    of_average, of_sites = np.split(0.5 * theta["reference_weights"], [1])
    reference = np.concatenate([of_average.repeat(count) / count, of_sites])
    field, to_unreferenced = field_terms.referenced(brain + eyes, reference, count)

    def pull_back(gradient: np.ndarray) -> tuple[tuple[np.ndarray, ...], Parameters]:
        gradient, of_reference = to_unreferenced(gradient)
        of_places, of_weights, of_lengths, of_amplitude = to_brain(gradient)
        through_eyes, of_shift, of_radius, of_eyes = to_eyes(gradient)
        of_places = of_places + through_eyes
        of_weights[0] += mirror * of_weights[2]
        of_lengths[0] += of_lengths[2]
        return (of_places, of_weights[:2], of_lengths[:2], of_amplitude), {
            "reference_displacement": _REFERENCE_POSITION_STD * of_places[count:],
            "reference_weights": 0.5 * np.append(of_reference[:count].mean(), of_reference[count:]),
            "eye_displacement": _EYE_POSITION_STD * of_shift,
            "eye_radius": of_radius,
            "mirror": 0.5 * (1 - mirror**2) * variances[0] * of_weights[2],
            "eye_variances": _LOG_VARIANCE_STD * of_eyes,
        }

    return field, pull_back


def _variance(log_median: np.ndarray | float, parameter: np.ndarray) -> np.ndarray:
    return np.asarray(np.exp(log_median + _LOG_VARIANCE_STD * parameter))


def _log_excess_noise(
    empirical: Covariances,
    observed: Bool[np.ndarray, " channel"],
    incidence: Float[np.ndarray, "channel electrode"],
    working: Bool[np.ndarray, " electrode"],
) -> Float[np.ndarray, "band electrode"]:
    """By how much the part of an electrode that no other predicts exceeds the median one's.

    The prior of its noise is centred so much higher. A normal prior cannot reach the noise of a bad
    electrode, and the field would bend to explain it.
    """
    ridged, seen = empirical[:, observed][..., observed], incidence[observed]
    # The ridge grows with a huge channel, whose covariances were summed in float32.
    diagonals(ridged)[:] += _EXCESS_RIDGE + 1e-6 * diagonals(ridged)
    own = -np.log(np.sum(np.linalg.inv(ridged) @ seen * seen, axis=1).clip(1e-12))
    return np.asarray(working * (own - np.median(own[:, working], axis=1, keepdims=True)).clip(0))


def _smoother(
    positions: Float[np.ndarray, "electrode 3"],
) -> Float[np.ndarray, "electrode electrode"]:
    """The root of a Matérn 5/2 kernel."""
    scaled = 5**0.5 * geometry.distances(positions) / _AMPLITUDE_LENGTH_SCALE
    values, vectors = np.linalg.eigh((1 + scaled + scaled**2 / 3) * np.exp(-scaled))
    return np.asarray(vectors * np.sqrt(values.clip(0)) @ vectors.T)
