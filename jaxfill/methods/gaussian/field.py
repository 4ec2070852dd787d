"""The potential as a smooth random field, which gives a covariance for every pair of electrodes.

In each band, with `d` the distance between two electrodes and `M` the Matérn 3/2 kernel,

    K = a aᵀ (broad M(d / l₁) + local M(d / l₂)) + common + diag(noise).

The amplitude `a` varies smoothly over the head. On the scalp, `K` also has a mirror image across
the midline and a dipole in each eye, and is re-referenced to a fitted mix of the usual sites.
The channels are sums of these electrodes. All parameters are standard normal, and `likelihood` fits
them to the working channels.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxfill.methods.gaussian.likelihood import Covariances, most_probable
from jaxfill.numerics import geometry
from jaxfill.numerics.linalg import full_precision

# Lengths are in head radii. Intracranial contacts are scaled to lie this far from their neighbours.
_CONTACT_SPACING = 0.3
_AMPLITUDE_LENGTH_SCALE = 0.8  # of the amplitude, and of the electrodes' displacement
_LOCAL_LENGTH_SHARE = 1 / 3  # l₂ over l₁
# The usual reference sites (both ears, the nose, the vertex), and the eyes.
_REFERENCES = np.array([[-0.85, -0.1, -0.55], [0.85, -0.1, -0.55], [0, 1, -0.4], [0, 0, 1]])
_EYES = np.array([[-0.33, 0.85, -0.45], [0.33, 0.85, -0.45]])
_REFERENCE_POSITION_STD = 0.2
_EYE_POSITION_STD = 0.1
_EYE_SQUARED_RADIUS = 0.05
_EYE_MOMENT = 0.3

# The prior means of the log variances, where a typical channel has the variance 1.
_LOG_BROAD, _LOG_LOCAL, _LOG_EYES, _LOG_COMMON, _LOG_NOISE = -0.5, -2.5, -2.0, -2.0, -4.0
_LOG_VARIANCE_STD = 2.0
_LOG_NOISE_STD = 1.0  # between electrodes
_LOG_LENGTH_STD = 0.5
_BAND_STD = 0.5  # of one band's parameters around those that all bands share
LEAST_NOISE = 1e-4
_EXCESS_RIDGE = 1e-3


class Hyperprior(NamedTuple):
    # The samples that a band's covariance counts as. They are few, because the model is rough.
    samples: float | Array
    length_scale: float | Array  # the median of l₁
    log_amplitude_std: float | Array
    position_std: float | Array  # of the cap's smooth deformation
    own_position_std: float | Array  # of each electrode's place within the deformed cap
    log_stretch_std: float | Array  # of the length scale between the axes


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


@partial(jax.jit, static_argnames="scalp")
@full_precision
def fit(
    empirical: Covariances,
    observed: Bool[Array, " channel"],
    band_weights: Float[Array, " band"],
    positions: Float[Array, "electrode 3"],
    incidence: Float[Array, "channel electrode"],
    channel_noise: Float[Array, "band channel"],
    prior: Hyperprior,
    *,
    scalp: bool,
) -> Covariances:
    """The channels' covariances, from `empirical` ones with a typical variance of 1."""
    working = (observed[:, None] & (incidence != 0)).any(axis=0)
    excess = _log_excess_noise(empirical, observed, incidence, working)
    smoother = _smoother(positions)

    def build(theta: dict[str, Any]) -> Array:
        electrodes = _covariances(prior, positions, smoother, working, excess, scalp, theta)
        channels = incidence @ electrodes @ incidence.T
        return channels + channel_noise[:, None] * jnp.eye(len(incidence))

    start = _zero_parameters(len(empirical), len(positions))
    return most_probable(build, start, empirical, observed, prior.samples * band_weights)


def _log_excess_noise(
    empirical: Covariances,
    observed: Bool[Array, " channel"],
    incidence: Float[Array, "channel electrode"],
    working: Bool[Array, " electrode"],
) -> Float[Array, "band electrode"]:
    """By how much the part of an electrode that no other predicts exceeds the median one's.

    The prior of its noise is centred so much higher. A normal prior cannot reach the noise of a bad
    electrode, and the field would bend to explain it.
    """
    eye, seen = jnp.eye(len(observed)), observed[:, None] * incidence
    covariances = jnp.where(observed[:, None] & observed, empirical, eye)
    # The ridge grows with a huge channel, so that float32 can still invert the matrix.
    ridged = covariances + eye * (_EXCESS_RIDGE + 1e-6 * covariances)
    precisions = jnp.sum(jax.lax.map(jnp.linalg.inv, ridged) @ seen * seen, axis=1)
    own = jnp.where(working, -jnp.log(precisions.clip(1e-12)), jnp.nan)
    return jnp.nan_to_num(own - jnp.nanmedian(own, axis=1, keepdims=True)).clip(0)


def _distances(first: Array, second: Array) -> Array:
    return jnp.sqrt(jnp.sum((first[:, None] - second[None]) ** 2, axis=-1) + 1e-8)


def _matern(distance: Array) -> Array:
    scaled = 3**0.5 * distance
    return (1 + scaled) * jnp.exp(-scaled)


def _smoother(positions: Float[Array, "electrode 3"]) -> Float[Array, "electrode electrode"]:
    """The root of a Matérn 5/2 kernel, which turns white noise into a smooth function of place."""
    scaled = 5**0.5 * _distances(positions, positions) / _AMPLITUDE_LENGTH_SCALE
    values, vectors = jnp.linalg.eigh((1 + scaled + scaled**2 / 3) * jnp.exp(-scaled))
    return vectors * jnp.sqrt(values.clip(0)) @ vectors.T


def _zero_parameters(bands: int, electrodes: int) -> dict[str, Any]:
    per_band = {
        "variances": (2,),
        "length_scales": (2,),
        "amplitude": (electrodes,),
        "noise": (electrodes,),
        "noise_level": (),
        "common": (),
        "mirror": (),
        "eye_variances": (3,),
    }
    overall = {
        "displacement": (electrodes, 3),
        "own_displacement": (electrodes, 3),
        "stretch": (3,),
        "reference_displacement": _REFERENCES.shape,
        "reference_weights": (len(_REFERENCES) + 1,),
        "eye_displacement": (3,),
        "eye_radius": (),
    }
    return {name: jnp.zeros(shape) for name, shape in overall.items()} | {
        "shared": {name: jnp.zeros(shape) for name, shape in per_band.items()},
        "bands": {name: jnp.zeros((bands, *shape)) for name, shape in per_band.items()},
    }


def _covariances(
    prior: Hyperprior,
    positions: Float[Array, "electrode 3"],
    smoother: Float[Array, "electrode electrode"],
    working: Bool[Array, " electrode"],
    log_excess_noise: Float[Array, "band electrode"],
    scalp: bool,
    theta: dict[str, Any],
) -> Float[Array, "band electrode electrode"]:
    count = len(positions)
    places = positions + prior.position_std * smoother @ theta["displacement"]
    places += prior.own_position_std * theta["own_displacement"]
    places *= jnp.exp(prior.log_stretch_std * theta["stretch"])
    if scalp:
        sites = _REFERENCES + _REFERENCE_POSITION_STD * theta["reference_displacement"]
        places = jnp.concatenate([places, sites])
    distance = _distances(places, places)
    mirrored_distance = _distances(places, places * jnp.array([-1, 1, 1]))
    eye_shift = _EYE_POSITION_STD * theta["eye_displacement"] * jnp.array([0, 1, 1])
    from_eyes = places[:, None] - _EYES - eye_shift
    squared = jnp.sum(from_eyes**2, axis=-1, keepdims=True)
    squared += _EYE_SQUARED_RADIUS * jnp.exp(theta["eye_radius"])
    eye_dipoles = _EYE_MOMENT * jnp.sum(from_eyes / squared**1.5, axis=1)
    of_average, of_sites = theta["reference_weights"][0], theta["reference_weights"][1:]
    reference = 0.5 * jnp.concatenate([jnp.full(count, of_average / count), of_sites])

    def variance(log_median: Array | float, parameter: Array) -> Array:
        return jnp.exp(log_median + _LOG_VARIANCE_STD * parameter)

    def one_band(own: dict[str, Array], excess: Array) -> Array:
        band = {name: theta["shared"][name] + _BAND_STD * own[name] for name in own}
        broad, local = variance(jnp.array([_LOG_BROAD, _LOG_LOCAL]), band["variances"])
        lengths = prior.length_scale * jnp.exp(_LOG_LENGTH_STD * band["length_scales"])
        long, short = lengths * jnp.array([1, _LOCAL_LENGTH_SHARE])
        amplitude = jnp.exp(prior.log_amplitude_std * smoother @ band["amplitude"])
        field = broad * _matern(distance / long) + local * _matern(distance / short)
        if scalp:
            # The two hemispheres may move together, or against each other.
            field += jnp.tanh(0.5 * band["mirror"]) * broad * _matern(mirrored_distance / long)
        with_sites = jnp.pad(amplitude, (0, len(places) - count), constant_values=1.0)
        field *= with_sites * with_sites[:, None]
        if scalp:
            field += eye_dipoles * variance(_LOG_EYES, band["eye_variances"]) @ eye_dipoles.T
            cross = field @ reference
            field = (field - cross - cross[:, None] + reference @ cross)[:count, :count]
        # A dead electrode's noise stays unknown, and a log-normal's mean lies above its median.
        log_noise = excess + _LOG_NOISE_STD * band["noise"] + _LOG_NOISE_STD**2 / 4 * ~working
        noise = variance(_LOG_NOISE + log_noise, band["noise_level"]) * amplitude**2
        return field + variance(_LOG_COMMON, band["common"]) + jnp.diag(noise)

    return jax.vmap(one_band)(theta["bands"], log_excess_noise)
