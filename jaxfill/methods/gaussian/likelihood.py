"""Penalised likelihood fits of a covariance model `K(θ)` to empirical covariances `S`.

Adam (Kingma and Ba, 2015) minimises, over the block of the observed channels and with a standard
normal prior on `θ`,

    Σ_band n_band / 2 (log det K + trace(K⁻¹ S)) + |θ|² / 2.

The gradient with respect to `K` is `n / 2 (K⁻¹ - K⁻¹ S K⁻¹)` (Rasmussen and Williams, Gaussian
Processes for Machine Learning, 2006, chapter 5). Each model carries it back to `θ` by hand, because
compiling an automatic derivative would take many times as long as the whole fit.

Adam is our own since Optax's would compile, and SciPy's L-BFGS-B predicts dead channels less well.
"""

from collections.abc import Callable, Iterable, Mapping

import numpy as np
from jaxtyping import Bool, Float

Covariances = Float[np.ndarray, "band channel channel"]
Parameters = dict[str, np.ndarray]
Shapes = Mapping[str, tuple[int, ...]]
# From a symmetric gradient with respect to the covariances, that with respect to the parameters.
PullBack = Callable[[np.ndarray], Parameters]
Build = Callable[[Parameters], tuple[np.ndarray, PullBack]]

_STEPS, _AVERAGED_STEPS = 25, 16
_LEARNING_RATE, _MEAN_DECAY, _SQUARE_DECAY = 0.2, 0.8, 0.95
_MOST_CHANNELS = 132  # in one group
_MIXTURE_SAMPLES = 20.0  # `n` of a band of weight 1, in the fit of a mixture


def fit_by_likelihood(
    build: Build,
    shapes: Shapes,
    empirical: Covariances,
    observed: Bool[np.ndarray, " channel"],
    samples: Float[np.ndarray, " band"],
) -> Covariances:
    """`build` near the parameters that best explain the `observed` block of `empirical`.

    The optimum overfits, under a stronger prior too. Early stopping and averaging regularise it.

    A dense array gets a composite likelihood (Varin, Reid and Firth, 2011), which spares the large
    inverses. Each step sorts its channels by their correlation with a random one, so that
    neighbours stay together, and cuts them into groups that count as independent.
    """
    rows, rng, total = np.flatnonzero(observed), np.random.default_rng(0), np.zeros(empirical.shape)
    count, pooled = -(-len(rows) // _MOST_CHANNELS), np.tensordot(samples, empirical, 1)
    correlation = pooled / np.sqrt(pooled.diagonal().clip(1e-30))  # up to a factor in each row
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes.values()])
    theta, mean, square = np.zeros((3, ends[-1]))
    for step in range(1, _STEPS + 1):
        parts = zip(shapes.items(), np.split(theta, ends[:-1]), strict=True)
        model, pull_back = build({name: part.reshape(shape) for (name, shape), part in parts})
        if step > _STEPS - _AVERAGED_STEPS:
            total += model
        if step == _STEPS:
            break
        order = rows[np.argsort(correlation[rng.choice(rows), rows])]
        groups = map(np.sort, np.array_split(order, count))
        pulled = pull_back(covariance_gradient(model, empirical, groups, samples))
        gradient = theta + np.concatenate([np.ravel(pulled[name]) for name in shapes])
        mean += (1 - _MEAN_DECAY) * (gradient - mean)
        square += (1 - _SQUARE_DECAY) * (gradient**2 - square)
        size = np.sqrt(square / (1 - _SQUARE_DECAY**step)) + 1e-8
        theta = theta - _LEARNING_RATE * mean / (1 - _MEAN_DECAY**step) / size
    return np.asarray(total / _AVERAGED_STEPS, float)


def covariance_gradient(
    model: Covariances,
    empirical: Covariances,
    groups: Iterable[np.ndarray],
    samples: Float[np.ndarray, " band"],
) -> Covariances:
    """Of the negative log-likelihood of independent `groups` of channels, with respect to `K`."""
    bands, channels = empirical.shape[:2]
    gradient = np.zeros((bands, channels**2), empirical.dtype)
    weights = (samples / 2).astype(empirical.dtype)[:, None, None]
    for rows in groups:
        block = (channels * rows[:, None] + rows).ravel()
        modelled, seen = (
            each.reshape(bands, -1).take(block, axis=1).reshape(bands, len(rows), -1)
            for each in (model, empirical)
        )
        inverse = np.linalg.inv(modelled)
        gradient[:, block] = ((inverse - inverse @ seen @ inverse) * weights).reshape(bands, -1)
    return gradient.reshape(empirical.shape)


def fit_mixture(
    parts: Float[np.ndarray, "part band channel channel"],
    empirical: Covariances,
    observed: Bool[np.ndarray, " channel"],
    band_weights: Float[np.ndarray, " band"],
) -> Covariances:
    """The positive combination of `parts` and diagonal noise that best explains `empirical`."""
    return fit_by_likelihood(*mixture(parts), empirical, observed, _MIXTURE_SAMPLES * band_weights)


def mixture(parts: Float[np.ndarray, "part band channel channel"]) -> tuple[Build, Shapes]:
    """The noise lets an electrode be worse today than it was in the history.

    Weights and noise are log-normal, and the numbers below are the means and the standard
    deviations of their logarithms.
    """
    count, bands, channels = parts.shape[:3]
    flat = np.ascontiguousarray(parts.swapaxes(0, 1)).reshape(bands, count, -1)

    def build(theta: Parameters) -> tuple[np.ndarray, PullBack]:
        weights = np.exp(2 * theta["part"] + theta["part_in_band"] - 1)
        noise = np.exp(
            2 * theta["band_noise"] + 2 * theta["channel_noise"] + theta["noise_in_band"] - 6
        )

        def pull_back(gradient: np.ndarray) -> Parameters:
            of_weights = weights * (flat @ gradient.reshape(bands, -1, 1))[..., 0]
            of_noise = noise * diagonals(gradient)
            return {
                "part": 2 * of_weights.sum(axis=0),
                "part_in_band": of_weights,
                "band_noise": 2 * of_noise.sum(axis=1),
                "channel_noise": 2 * of_noise.sum(axis=0),
                "noise_in_band": of_noise,
            }

        mixed = (weights[:, None] @ flat).reshape(parts.shape[1:])
        diagonals(mixed)[:] += noise + 1e-5
        return mixed, pull_back

    return build, {
        "part": (count,),
        "part_in_band": (bands, count),
        "band_noise": (bands, 1),
        "channel_noise": (channels,),
        "noise_in_band": (bands, channels),
    }


def diagonals(matrices: Float[np.ndarray, "*stack row row"]) -> Float[np.ndarray, "*stack row"]:
    """A view, which can be written to."""
    return np.asarray(np.einsum("...ii->...i", matrices))
