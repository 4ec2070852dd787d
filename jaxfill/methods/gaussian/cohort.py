"""Other people as a prior for the channels that a recording lacks.

In each band, the covariance of all channels is a positive combination of the people's own, plus
noise on each electrode. The combination is the most likely one for the observed channels.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxfill.core import labels
from jaxfill.methods.base import Sensors
from jaxfill.methods.gaussian import bands as filter_bank
from jaxfill.methods.gaussian import prior, spectral
from jaxfill.methods.gaussian.likelihood import diagonals
from jaxfill.methods.gaussian.prior import Channels, Covariances
from jaxfill.methods.gaussian.windows import Windows
from jaxfill.numerics.pytrees import pytree, static

_STEPS = 16
_POOLING = 0.5  # the weight of all bands together in a band's step, against 1 for its own
_FIRST_NOISE, _LEAST_NOISE = 1e-2, 1e-3  # of a channel's mean variance


@pytree("gaussian.person")
class Person:
    """All that is kept of one recording of the cohort."""

    names: tuple[str, ...] = static()
    covariances: Float[np.ndarray, "band channel channel"]  # each with a mean variance of 1


def describe(sensors: Sensors, excerpts: Sequence[np.ndarray]) -> Person | None:
    """None if fewer than two channels were well observed."""
    known = spectral.well_observed(excerpts) & prior.varying(excerpts)
    if known.sum() < 2:
        return None
    parts = [excerpt[known] for excerpt in excerpts]
    fitted = spectral.fit(parts, Windows.suited_to(parts, sensors.sfreq))
    standard = [x / np.median(fitted.model.trend.scale) for x in fitted.filled]
    bands = filter_bank.suited_to(fitted.model)
    found = filter_bank.covariances(bands, standard, fitted.weights)[0]
    found = found / prior.typical_variance(found, known[known]) + 1e-4 * np.eye(known.sum())
    names = tuple(name for name, is_known in zip(sensors.names, known, strict=True) if is_known)
    return Person(names, _of_unit_variance(found).astype(np.float32))


def aligned(
    people: Sequence[Person], names: Sequence[str], bands: int
) -> list[tuple[Covariances, Channels]]:
    """Each person's covariances in these channels and bands, and the channels that they have."""
    found = []
    for person in people:
        places = labels.indices_of(names, list(person.names))
        known, rows = (
            np.array([at is not None for at in places]),
            [at for at in places if at is not None],
        )
        # The octaves are the same at every rate, and the mains come last.
        last = len(person.covariances) - 1
        same = np.r_[np.arange(bands - 1).clip(max=last - 1), last]
        if len(rows) >= 2:
            own = np.asarray(person.covariances, float)[np.ix_(same, rows, rows)]
            found.append((prior.embed(_of_unit_variance(own), known), known))
    return found


def covariances(
    people: Sequence[tuple[Covariances, Channels]],
    empirical: Covariances,
    observed: Channels,
    band_weights: Float[np.ndarray, " band"],
    model: Covariances,
) -> Covariances:
    """The people's mixture, in the unit of `empirical`. `model` adds the channels that one lacks.

    The steps are the multiplicative ones of minorisation and maximisation for variance components
    (Zhou, Hu, Zhou and Lange, 2019). Stopping early shrinks the weights towards equal ones.
    """
    count, eye, model = observed.sum(), np.eye(len(observed)), _of_unit_variance(model)
    parts = np.stack([prior.complete(own, known, model) for own, known in people], axis=1)
    parts = _of_unit_variance(parts) + _LEAST_NOISE * eye
    seen = parts[:, :, observed][..., observed].reshape(*parts.shape[:2], -1)
    target = prior.block(empirical, observed, observed)
    target = target + 1e-4 * prior.typical_variance(empirical, observed) * np.eye(count)
    size = np.trace(target, axis1=1, axis2=2)[:, None, None] / count
    weights = np.full(seen.shape[:2], 1 / len(people))
    noise = np.full((len(seen), count), _FIRST_NOISE)
    for _ in range(_STEPS):
        mixture = (weights[:, None] @ seen).reshape(target.shape) + noise[:, None] * np.eye(count)
        precision = np.linalg.inv(mixture)
        sandwich = precision @ (target / size) @ precision
        found, expected = ((seen @ x.reshape(len(x), -1, 1))[..., 0] for x in (sandwich, precision))
        overall = np.average(found / expected, axis=0, weights=band_weights)
        weights *= np.sqrt((found / expected + _POOLING * overall) / (1 + _POOLING))
        noise *= np.sqrt(diagonals(sandwich) / diagonals(precision))
    everywhere = np.median(noise, axis=1, keepdims=True).repeat(len(observed), axis=1)
    everywhere[:, observed] = noise
    return np.asarray(
        size * (np.einsum("bp,bpij->bij", weights, parts) + everywhere[:, None] * eye)
    )


def _of_unit_variance(matrices: np.ndarray) -> np.ndarray:
    return np.asarray(matrices / diagonals(matrices).mean(axis=-1)[..., None, None])
