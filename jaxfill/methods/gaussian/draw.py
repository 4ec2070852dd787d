"""The noise that turns the conditional mean into a draw.

It starts as a draw of the stationary process's error. EEG is not stationary, so in each octave and
half second it is scaled to the state of the observed channels: the power of their leave-one-out
residuals, over that which the fitted spectrum expects.

By chance, noise is partly in phase with the mean, and so adds power at one moment and takes it away
at the next. A lone draw has that part regressed out, as in moment matching (Glasserman, Monte Carlo
Methods in Financial Engineering, 2003). Several draws keep it, since their spread is to show it.
"""

from dataclasses import replace
from functools import lru_cache
from itertools import pairwise

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy import fft, ndimage

from jaxfill.methods.base import Missing, Request
from jaxfill.methods.gaussian import constraints, moment, regression, spectral
from jaxfill.methods.gaussian import trend as trends
from jaxfill.methods.gaussian.posterior import GaussianParams
from jaxfill.methods.gaussian.spectrum import Spectrum, band_covariances
from jaxfill.methods.gaussian.trend import Trend
from jaxfill.numerics import coarse
from jaxfill.numerics.drift import slow_part
from jaxfill.numerics.edges import ornstein_uhlenbeck_fill
from jaxfill.numerics.leave_one_out import error_weights
from jaxfill.numerics.signals import Signal

_LEAST_FRAME = 16  # samples
# In frames, which are a second long and half a second apart.
_STATE_FRAMES, _BESIDE_FRAMES, _MATCHED_FRAMES = 1.0, 6.0, 2.0
_NEAR_SHARE = 0.5  # of the weight goes to the neighbours, and the rest to all channels alike
_LEAST_STATE, _MOST_STATE = 1e-4, 100.0
_RIDGE = 1e-3
_NOISE_BLOCK = 4096  # samples

Spectra = Complex[np.ndarray, "row frame frequency"]


class Noise:
    """For the `rows` of one stretch, whose `mean` has estimates for its gaps and its `outliers`."""

    def __init__(
        self,
        params: GaussianParams,
        mean: Signal,
        missing: Missing,
        outliers: Missing | None,
        rows: Int[np.ndarray, " row"],
    ) -> None:
        self._params, self._missing, self._rows = params, missing, rows
        self._sfreq = params.spectral.trend.sfreq
        self._hop = max(round(self._sfreq), _LEAST_FRAME) // 2
        octaves = 2 ** np.arange(1, int(np.log2(self._hop / 1.25)) + 1)
        self._bands = [slice(*pair) for pair in pairwise([0, *octaves.tolist(), self._hop + 1])]
        unread = missing if outliers is None else missing | outliers
        self._gains = np.exp(self._log_state(mean, unread) / 2).astype(np.float32)
        own = np.nan_to_num(mean[rows] - slow_part(mean[rows], self._sfreq))
        self._mean = self._spectra(own / np.abs(own).max(axis=1, keepdims=True).clip(1e-300))

    def __call__(self, request: Request) -> Float[np.ndarray, "row time"]:
        """It is zero where a sample was observed."""
        unit, gaps = float(self._params.spectral.trend.scale.max()), self._missing[self._rows]
        spectra = self._spectra(self._stationary(request, unit))
        for bins, gain in zip(self._bands, self._gains, strict=True):
            part, mean = spectra[..., bins], self._mean[..., bins]
            part *= gain[..., None]
            if not request.is_one_of_many:
                shared, power = (
                    _smoothed(np.vecdot(mean, x).real, _MATCHED_FRAMES) for x in (part, mean)
                )
                part -= (shared / power.clip(1e-20))[..., None] * mean
        noise = unit * self._signal(spectra)
        if len(some := np.flatnonzero(~gaps.all(axis=1))):  # a fill must join the samples beside it
            memory = regression.ERROR_MEMORY_SECONDS * self._sfreq
            noise[some] -= ornstein_uhlenbeck_fill(noise[some], gaps[some], memory)
        return self._within_relations(noise)

    def _stationary(self, request: Request, unit: float) -> Float[np.ndarray, "row time"]:
        params, missing = self._params, self._missing
        measured, predictors = np.array(params.measured), params.predictors
        noise, length = np.zeros(missing.shape, np.float32), missing.shape[1]
        if missing[predictors].any():
            white = _white([request.seed, 0], request.start, measured.sum(), length)
            own = spectral.error(params.spectral, missing[measured], white, request.wanted)
            noise[measured] = own / unit
        if params.regression is not None and missing[~predictors].any():
            white = _white([request.seed, 1], request.start, np.sum(~predictors), length)
            model = replace(params.regression, unit=params.regression.unit / unit)
            noise[~predictors] = regression.error(model, noise[measured], white, request.wanted)
        return noise[self._rows]

    def _within_relations(
        self, noise: Float[np.ndarray, "row time"]
    ) -> Float[np.ndarray, "row time"]:
        """The mean satisfies the exact relations between channels, so the noise must cancel."""
        everyone = np.ones(len(self._missing), bool)
        for relations, among in (
            (self._params.constraints, np.array(self._params.measured)),
            (self._params.chains, everyone),
        ):
            if relations is not None and (own := among[self._rows]).any():
                at = (np.cumsum(among) - 1)[self._rows[own]]
                part = replace(
                    relations,
                    mean=np.zeros((len(at), 1)),
                    scale=relations.scale[at],
                    null_space=relations.null_space[at],
                )
                noise[own] = constraints.enforce(part, noise[own], self._missing[self._rows[own]])
        return noise

    def _log_state(self, mean: Signal, unread: Missing) -> Float[np.ndarray, "band row frame"]:
        model, measured = self._params.spectral, np.array(self._params.measured)
        shares = np.ones((len(mean), -(-mean.shape[1] // self._hop) + 1), np.float32)
        damaged = unread.any(axis=1)
        shares[damaged] = self._frames(~unread[damaged]) @ self._taper**2 / self._hop
        live = self._params.predictors & (shares > 0.5).any(axis=1)
        logs = np.zeros((len(self._bands), len(self._rows), shares.shape[1]))
        if self._params.moment is None or not live.any():
            return logs
        spectra = self._spectra(_steps(model.trend, mean, measured)[live[measured]])
        weights = np.asarray(self._params.moment.nearness)[self._rows]
        weights = _NEAR_SHARE * weights / weights.sum(axis=1, keepdims=True).clip(1e-30)
        weights = (weights + (1 - _NEAR_SHARE) / live.sum()) * (1 - np.eye(len(live))[self._rows])
        state, shares = np.full(shares.shape, np.nan), shares[live]
        edges = (*((bins.start - 0.5) / self._hop for bins in self._bands), 1.0)
        expected = _left_out(model.spectrum, edges, tuple(live[measured].tolist()))
        for band, (bins, errors, power) in enumerate(zip(self._bands, *expected, strict=True)):
            part = spectra[..., bins].copy()
            own = (errors @ part.view(np.float32).reshape(len(part), -1)).reshape(*shares.shape, -1)
            usual = power[:, None] * self._hop * part.shape[2]
            # A predictor that was filled from this channel hides a part of its residual.
            shown = (
                1 - (errors * errors.T - np.eye(len(part), dtype=np.float32)) @ (1 - shares)
            ).clip(0.25)
            power, usual = (
                coarse.of_three(each * (shares > 0.5))
                for each in (np.vecdot(own, own), usual * shown * shares)
            )
            ratio = power / np.where(shares > 0.5, usual, np.nan)
            state[live] = np.log(ratio.clip(_LEAST_STATE, _MOST_STATE))
            logs[band] = moment.local(weights, state, state[self._rows], _BESIDE_FRAMES)
        # As logarithms, so that a loud stretch does not spill into the calm beside it.
        return _smoothed(logs.clip(np.log(_LEAST_STATE), np.log(_MOST_STATE)), _STATE_FRAMES)

    @property
    def _taper(self) -> Float[np.ndarray, " sample"]:
        """Its squares in two frames that overlap sum to one."""
        return np.sin(np.pi * (np.arange(2 * self._hop) + 0.5) / (2 * self._hop), dtype=np.float32)

    def _frames(self, signal: np.ndarray) -> Float[np.ndarray, "row frame sample"]:
        ends = self._hop, self._hop + -signal.shape[1] % self._hop
        padded = np.pad(signal.astype(np.float32, copy=False), [(0, 0), ends], "symmetric")
        frames = np.lib.stride_tricks.sliding_window_view(padded, 2 * self._hop, axis=1)
        return frames[:, :: self._hop]

    def _spectra(self, signal: Signal) -> Spectra:
        return np.asarray(fft.rfft(self._frames(signal) * self._taper))

    def _signal(self, spectra: Spectra) -> Signal:
        frames = fft.irfft(spectra) * self._taper
        joined = frames[:, :-1, self._hop :] + frames[:, 1:, : self._hop]
        return np.asarray(joined.reshape(len(joined), -1)[:, : self._missing.shape[1]], float)


def _steps(trend: Trend, mean: Signal, measured: np.ndarray) -> Float[np.ndarray, "measured time"]:
    """They have no drift, and a flat spectrum, of which little leaks from one band to the next."""
    steps = np.zeros((measured.sum(), mean.shape[1]), np.float32)
    if trend.hum_hz:
        steps[:, 1:] = np.diff(trends.split(trend, mean[measured], np.float32).residual)
        return steps
    for own, row, scale in zip(steps, np.flatnonzero(measured), trend.scale, strict=True):
        np.multiply(np.diff(mean[row]), 1 / scale, out=own[1:])
    return steps


@lru_cache(maxsize=4)  # for the many short stretches of epochs
def _left_out(
    spectrum: Spectrum, edges: tuple[float, ...], live: tuple[bool, ...]
) -> tuple[Float[np.ndarray, "band live live"], Float[np.ndarray, "band live"]]:
    """The weights that give the leave-one-out residuals of the steps, and their usual power."""
    rows = np.flatnonzero(live)
    covariances = band_covariances(spectrum, edges)[:, rows[:, None], rows]
    errors = error_weights(np.linalg.inv(covariances * (1 + _RIDGE * np.eye(len(rows)))))
    return errors.astype(np.float32), np.vecdot(errors @ covariances, errors)


def _smoothed(values: np.ndarray, frames: float) -> np.ndarray:
    return np.asarray(ndimage.gaussian_filter1d(values, frames))


def _white(seed: list[int], start: int, rows: int, length: int) -> Float[np.ndarray, "row time"]:
    """Noise that depends on the place in the recording, and not on how that is cut into chunks."""
    first, skip = divmod(start, _NOISE_BLOCK)
    blocks = [
        _white_block((*seed, block), rows)
        for block in range(first, (start + length - 1) // _NOISE_BLOCK + 1)
    ]
    blocks[0] = blocks[0][:, skip : skip + length]
    return np.concatenate(blocks, axis=1)[:, :length]


@lru_cache(maxsize=4)  # Many epochs share a block.
def _white_block(seed: tuple[int, ...], rows: int) -> Float[np.ndarray, "row time"]:
    return np.random.default_rng(seed).standard_normal((rows, _NOISE_BLOCK), np.float32)
