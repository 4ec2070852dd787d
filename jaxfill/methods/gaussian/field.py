"""A covariance for every pair of electrodes, dead ones included, in each frequency band.

The potential is a smooth random field, with parameters fitted to the working electrodes by marginal
likelihood. Every parameter has a standard normal prior; `Prior` sets what one unit of it means.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxfill.numerics import geometry
from jaxfill.numerics.linalg import full_precision

Covariances = Float[Array, "band channel channel"]

_STEPS = 60
_BAND_FREEDOM = 0.5  # how far one band's parameters stray from those that all bands share
# On the unit sphere: the usual reference sites (both ears, the nose, the vertex), and the eyes.
_REFERENCES = np.array([[-0.85, -0.1, -0.55], [0.85, -0.1, -0.55], [0, 1, -0.4], [0, 0, 1]])
_EYES = np.array([[-0.33, 0.85, -0.45], [0.33, 0.85, -0.45]])


class Prior(NamedTuple):
    samples: float  # what a band's covariance is worth; far below its count, as the model is rough
    reach: float  # of the broad part of the field; the local part reaches a third as far
    amplitude: float  # how much the field's strength varies over the head
    warp: float  # how far the electrodes may lie from where they are said to be
    noise: float  # how much the electrodes' own noise differs
    stretch: float  # how much the reach differs between directions


# Each prior alone overfits in its own way, so the fits are averaged.
SCALP = (Prior(20.0, 1.2, 0.15, 0.0, 1.0, 0.0), Prior(20.0, 1.2, 0.4, 0.1, 1.0, 0.2))
INTRACRANIAL = (Prior(10.0, 2.4, 0.15, 0.0, 2.0, 0.0), Prior(5.0, 1.2, 0.4, 0.1, 2.0, 0.3))


def standard_positions(positions: geometry.Positions, scalp: bool) -> geometry.Positions:
    """Scalp electrodes on a head of radius 1; others 0.3 apart. An unknown position becomes 0."""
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
        unit = np.median(np.where(distance > 0, distance, distance.max()).min(axis=1)) / 0.3
    standard[placed] = known / (unit or 1.0)
    return standard


def most_probable(
    build: Callable[[Any], Covariances],
    start: Any,
    measured: Covariances,
    observed: Bool[Array, " channel"],
    samples: Float[Array, " band"],
) -> Covariances:
    """`build` at the parameters that best explain the `observed` block of `measured`."""
    both = observed[:, None] & observed
    measured = jnp.where(both, measured, 0.0)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, _STEPS, 0.1), b1=0.8, b2=0.95)

    def step(state: tuple[Any, Any], _: None) -> tuple[tuple[Any, Any], None]:
        parameters, moments = state
        model, pull_back = jax.vjp(build, parameters)
        inverse = jax.lax.map(jnp.linalg.inv, jnp.where(both, model, jnp.eye(len(observed))))
        # The likelihood's gradient in closed form, which spares differentiating the inverse.
        slope = both * (inverse - inverse @ measured @ inverse) * samples[:, None, None] / 2
        gradient = jax.tree.map(jnp.add, pull_back(slope)[0], parameters)
        update, moments = optimiser.update(gradient, moments)
        return (optax.apply_updates(parameters, update), moments), None

    return build(jax.lax.scan(step, (start, optimiser.init(start)), length=_STEPS)[0][0])


def _distances(first: Array, second: Array) -> Array:
    return jnp.sqrt(jnp.sum((first[:, None] - second[None]) ** 2, axis=-1) + 1e-8)


def _matern(distance: Array) -> Array:
    scaled = 3**0.5 * distance
    return (1 + scaled) * jnp.exp(-scaled)


def _smoother(positions: Array) -> Array:
    """Turns independent normal values into a smooth function over the electrodes."""
    scaled = 5**0.5 * _distances(positions, positions) / 0.8
    values, vectors = jnp.linalg.eigh((1 + scaled + scaled**2 / 3) * jnp.exp(-scaled))
    return vectors * jnp.sqrt(values.clip(0)) @ vectors.T


def _start(bands: int, channels: int) -> dict[str, Any]:
    per_band = {
        "power": (2,),
        "reach": (2,),
        "amplitude": (channels,),
        "noise": (channels,),
        "noise_level": (),
        "common": (),
        "mirror": (),
        "eye_power": (3,),
    }
    overall = {
        "warp": (channels, 3),
        "stretch": (3,),
        "sites": _REFERENCES.shape,
        "reference": (len(_REFERENCES) + 1,),
        "eye_place": (3,),
        "eye_size": (),
    }
    return {name: jnp.zeros(shape) for name, shape in overall.items()} | {
        "shared": {name: jnp.zeros(shape) for name, shape in per_band.items()},
        "bands": {name: jnp.zeros((bands, *shape)) for name, shape in per_band.items()},
    }


def _covariances(
    parameters: dict[str, Any],
    prior: Prior,
    positions: Array,
    smoother: Array,
    observed: Array,
    scalp: bool,
) -> Covariances:
    count = len(positions)
    places = positions + prior.warp * smoother @ parameters["warp"]
    places *= jnp.exp(prior.stretch * parameters["stretch"])
    if scalp:
        places = jnp.concatenate([places, _REFERENCES + 0.2 * parameters["sites"]])
    distance = _distances(places, places)
    across = _distances(places, places * jnp.array([-1, 1, 1]))
    from_eyes = places[:, None] - _EYES - 0.1 * parameters["eye_place"] * jnp.array([0, 1, 1])
    squared = jnp.sum(from_eyes**2, axis=-1, keepdims=True) + 0.05 * jnp.exp(parameters["eye_size"])
    eye_dipoles = 0.3 * jnp.sum(from_eyes / squared**1.5, axis=1)
    average, sites = parameters["reference"][0], parameters["reference"][1:]
    reference = 0.5 * jnp.concatenate([jnp.full(count, average / count), sites])

    def one_band(own: dict[str, Array]) -> Array:
        band = {name: parameters["shared"][name] + _BAND_FREEDOM * own[name] for name in own}
        broad, local = jnp.exp(2 * band["power"] - jnp.array([0.5, 2.5]))
        far, near = prior.reach * jnp.exp(0.5 * band["reach"]) * jnp.array([1, 1 / 3])
        amplitude = jnp.exp(prior.amplitude * smoother @ band["amplitude"])
        field = broad * _matern(distance / far) + local * _matern(distance / near)
        if scalp:
            # The two hemispheres move together, or against each other.
            field += jnp.tanh(0.5 * band["mirror"]) * broad * _matern(across / far)
        strength = jnp.pad(amplitude, (0, len(places) - count), constant_values=1.0)
        field *= strength * strength[:, None]
        if scalp:
            field += eye_dipoles * jnp.exp(2 * band["eye_power"] - 2) @ eye_dipoles.T
            shared = field @ reference
            field = (field - shared - shared[:, None] + reference @ shared)[:count, :count]
        # A dead channel's own noise is unknown, and its mean lies above its most probable value.
        own = prior.noise * band["noise"] + prior.noise**2 / 4 * ~observed
        noise = jnp.exp(2 * band["noise_level"] - 4 + own)
        return field + jnp.exp(2 * band["common"] - 2) + jnp.diag(noise * amplitude**2 + 1e-4)

    return jax.vmap(one_band)(parameters["bands"])


@partial(jax.jit, static_argnames="scalp")
@full_precision
def fit(
    measured: Float[ArrayLike, "band channel channel"],
    observed: Bool[ArrayLike, " channel"],
    importance: Float[ArrayLike, " band"],
    positions: Float[ArrayLike, "channel 3"],
    prior: Prior,
    *,
    scalp: bool,
) -> Covariances:
    """The field's covariances, from `measured` ones scaled to a typical variance of 1."""
    measured, observed, positions = map(jnp.asarray, (measured, observed, positions))
    build = partial(
        _covariances,
        prior=prior,
        positions=positions,
        smoother=_smoother(positions),
        observed=observed,
        scalp=scalp,
    )
    start = _start(len(measured), len(positions))
    return most_probable(build, start, measured, observed, prior.samples * jnp.asarray(importance))


@jax.jit
@full_precision
def blend(
    parts: Float[ArrayLike, "part band channel channel"],
    measured: Float[ArrayLike, "band channel channel"],
    observed: Bool[ArrayLike, " channel"],
    importance: Float[ArrayLike, " band"],
) -> Covariances:
    """The mixture of `parts` that best explains `measured`, with new noise on each channel.

    The noise lets an electrode be worse today than it was in the history.
    """
    parts = jnp.asarray(parts)
    count, bands, channels = parts.shape[:3]

    def build(parameters: dict[str, Array]) -> Covariances:
        weights = jnp.exp(2 * parameters["part"][:, None] + parameters["weight"] - 1)
        noise = jnp.exp(
            2 * parameters["level"] + 2 * parameters["channel"] + parameters["noise"] - 6
        )
        mixed = jnp.einsum("pb,pbij->bij", weights, parts)
        return mixed + (noise[:, None] + 1e-5) * jnp.eye(channels)

    shapes = {
        "part": (count,),
        "weight": (count, bands),
        "level": (bands, 1),
        "channel": (channels,),
        "noise": (bands, channels),
    }
    start = {name: jnp.zeros(shape) for name, shape in shapes.items()}
    samples = 20 * jnp.asarray(importance)
    return most_probable(build, start, jnp.asarray(measured), jnp.asarray(observed), samples)
