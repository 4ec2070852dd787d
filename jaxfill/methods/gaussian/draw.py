"""The noise that turns the conditional mean into a draw.

It starts as a draw of the stationary process's error. EEG is not stationary, so in each octave and
half second it is scaled to the state of the observed channels: the power of their leave-one-out
residuals, over that which the fitted spectrum expects.

By chance, noise is partly in phase with the mean, and so adds power at one moment and takes it away
at the next. A lone draw has that part regressed out, as in moment matching (Glasserman, Monte Carlo
Methods in Financial Engineering, 2003). Several draws keep it, since their spread is to show it.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy import fft, ndimage

from jaxfill.methods.base import Request
from jaxfill.methods.gaussian import constraints, moment, regression, spectral
from jaxfill.methods.gaussian import trend as trends
from jaxfill.methods.gaussian.likelihood import diagonals
from jaxfill.methods.gaussian.posterior import GaussianParams
from jaxfill.methods.gaussian.spectrum import Spectrum, band_covariances
from jaxfill.methods.gaussian.trend import Trend
from jaxfill.numerics import coarse, windows
from jaxfill.numerics.arrays import in_any_epoch, in_epochs, row_blocks
from jaxfill.numerics.drift import slow_part
from jaxfill.numerics.edges import ornstein_uhlenbeck_fill
from jaxfill.numerics.leave_one_out import error_variance, error_weights
from jaxfill.numerics.signals import Masks, Signals

_LEAST_FRAME = 16  # samples
# In frames, which are a second long and half a second apart.
_STATE_FRAMES, _BESIDE_FRAMES, _MATCHED_FRAMES = 1.0, 6.0, 2.0
_NEAR_SHARE = 0.5  # of the weight goes to the neighbours, and the rest to all channels alike
_LEAST_STATE, _MOST_STATE = 1e-4, 100.0
_RIDGE = 1e-3
_NOISE_BLOCK = 4096  # samples

Spectra = Complex[np.ndarray, "*row frame frequency"]
Rows = Float[np.ndarray, "row time"]  # those with gaps, numbered through all epochs


class Noise:
    """For a stretch or epochs, whose `mean` has estimates for its gaps and its `outliers`."""

    def __init__(
        self, params: GaussianParams, mean: Signals, missing: Masks, outliers: Masks | None
    ) -> None:
        self._params, self._mean, self._missing = params, mean, missing
        self._rows = np.asarray(missing.any(axis=-1))
        self._sfreq = params.spectral.trend.sfreq
        self._hop = max(round(self._sfreq), _LEAST_FRAME) // 2
        octaves = 2 ** np.arange(1, int(np.log2(self._hop / 1.25)) + 1)
        self._bands = [slice(*pair) for pair in pairwise([0, *octaves.tolist(), self._hop + 1])]
        unread = missing if outliers is None else missing | outliers
        self._gains = np.exp(self._log_state(mean, unread) / 2).astype(np.float32)

    def __call__(self, request: Request) -> Rows:
        """It is zero where a sample was observed."""
        unit = float(self._params.spectral.trend.scale.max())
        stationary, rows = self._stationary(request, unit), self._rows.nonzero()
        noise, memory = np.empty(stationary.shape), regression.ERROR_MEMORY_SECONDS * self._sfreq
        for block in row_blocks(noise):
            spectra, at = self._spectra(stationary[block]), tuple(index[block] for index in rows)
            for bins, gain in zip(self._bands, self._gains[:, block], strict=True):
                spectra[..., bins] *= gain[..., None]
            if not request.is_one_of_many:
                self._regress_out(self._mean[at], spectra)
            own, gaps = self._signal(spectra), self._missing[at]
            some = ~gaps.all(axis=1)  # A fill must join the samples beside it.
            own[some] -= ornstein_uhlenbeck_fill(own[some], gaps[some], memory)
            np.multiply(own, unit, out=noise[block], dtype=float)
        return self._within_relations(noise)

    def _regress_out(self, mean: Rows, noise: Spectra) -> None:
        mean -= slow_part(mean, self._sfreq)
        mean[np.isnan(mean)] = 0
        mean /= np.abs(mean).max(axis=1, keepdims=True).clip(1e-300)
        spectra = self._spectra(mean)
        for own, part in ((spectra[..., bins], noise[..., bins]) for bins in self._bands):
            products = np.real([np.vecdot(own, x) for x in (part, own)])
            shared, power = _smoothed(products, _MATCHED_FRAMES)
            part -= (shared / power.clip(1e-20))[..., None] * own

    def _stationary(self, request: Request, unit: float) -> Rows:
        params, missing, rows = self._params, self._missing, self._rows
        measured, predictors = np.array(params.measured), params.predictors
        noise = np.zeros(missing.shape, np.float32)

        def white(stream: int, count: int) -> np.ndarray:
            drawn = _white([request.seed, stream], request.start, count, missing[..., 0, :].size)
            return in_epochs(drawn, missing.shape[:-2])

        if rows[..., predictors].any():
            gaps, scale = missing[..., measured, :], params.spectral.trend.scale / unit
            own = spectral.error(params.spectral, gaps, white(0, len(scale)), request.wanted)
            noise[..., measured, :] = own * scale.astype(np.float32)
        if params.regression is not None and rows[..., ~predictors].any():
            model = replace(params.regression, unit=params.regression.unit / unit)
            parts = noise[..., measured, :], white(1, np.sum(~predictors)), request.wanted
            noise[..., ~predictors, :] = regression.error(model, *parts)
        return noise[rows]

    def _within_relations(self, noise: Rows) -> Rows:
        """The mean satisfies the exact relations between channels, so the noise must cancel."""
        params, rows = self._params, self._rows
        everyone = np.ones(rows.shape[-1], bool)
        for relations, among in ((params.constraints, params.measured), (params.chains, everyone)):
            if relations is not None and (chosen := in_any_epoch(rows) & among).any():
                at, gaps = chosen[np.array(among)], self._missing[..., chosen, :]
                part = replace(
                    relations,
                    mean=np.zeros((at.sum(), 1)),
                    scale=relations.scale[at],
                    null_space=relations.null_space[at],
                )
                whole, own = np.zeros(gaps.shape), (rows & chosen)[rows]
                whole[rows[..., chosen]] = noise[own]
                noise[own] = constraints.enforce(part, whole, gaps)[rows[..., chosen]]
        return noise

    def _log_state(self, mean: Signals, unread: Masks) -> Float[np.ndarray, "band row frame"]:
        model, measured = self._params.spectral, np.array(self._params.measured)
        frames, damaged = -(-mean.shape[-1] // self._hop) + 1, unread.any(axis=-1)
        shares = np.ones((*damaged.shape, frames), np.float32)
        shares[damaged] = self._frames(~unread[damaged]) @ self._taper**2 / self._hop
        live = self._params.predictors & (shares > 0.5).any(axis=-1)
        logs = np.zeros((len(self._bands), self._rows.sum(), frames))
        if self._params.moment is None or not (read := in_any_epoch(live)).any():
            return logs
        # With the frames last, a band is a matrix that needs no copy.
        spectra = np.empty((*mean.shape[:-2], read.sum(), self._hop + 1, 2 * frames), np.float32)
        for some, steps in _steps(model.trend, mean, measured, read):
            tapered = (self._frames(steps) * self._taper).mT
            spectra[..., some, :, :] = fft.rfft(tapered, axis=-2).view(np.float32)
        weights = np.asarray(self._params.moment.nearness)
        weights = _NEAR_SHARE * weights / weights.sum(axis=1, keepdims=True).clip(1e-30)
        weights = weights + (1 - _NEAR_SHARE) / live.sum(axis=-1).clip(1)[..., None, None]
        weights *= 1 - np.eye(len(read))
        state, shares = np.full(shares.shape, np.nan), shares[..., read, :]
        edges = (*((bins.start - 0.5) / self._hop for bins in self._bands), 1.0)
        covariances = _covariances(model.spectrum, edges, tuple(read[measured].tolist()))
        flat = live[..., read].reshape(-1, read.sum())
        patterns, each_one = np.unique(flat, axis=0, return_inverse=True)
        which = each_one.reshape(live.shape[:-1]) if len(patterns) > 1 else 0
        for band, (bins, *both) in enumerate(zip(self._bands, *covariances, strict=True)):
            errors, power, shared = (each[which] for each in _left_out(patterns, *both))
            part = spectra[..., bins, :]
            usual = power[..., None].astype(np.float32) * (self._hop * part.shape[-2])
            own = (errors @ part.reshape(*shares.shape[:-1], -1)).reshape(part.shape)
            own = np.einsum("...bp,...bp->...p", own, own)
            # A predictor that was filled from this channel hides a part of its residual.
            shown = (1 - shared @ (1 - shares)).clip(0.25)
            power, usual = (
                coarse.of_three(each * (shares > 0.5))
                for each in (own[..., ::2] + own[..., 1::2], usual * shown * shares)
            )
            ratio = power / np.where(shares > 0.5, usual, np.nan)
            state[..., read, :] = np.log(ratio.clip(_LEAST_STATE, _MOST_STATE))
            logs[band] = moment.local(weights, state, self._rows, state[self._rows], _BESIDE_FRAMES)
        # As logarithms, so that a loud stretch does not spill into the calm beside it.
        return _smoothed(logs.clip(np.log(_LEAST_STATE), np.log(_MOST_STATE)), _STATE_FRAMES)

    @cached_property
    def _taper(self) -> Float[np.ndarray, " sample"]:
        """Its squares in two frames that overlap sum to one."""
        return np.sin(np.pi * (np.arange(2 * self._hop) + 0.5) / (2 * self._hop), dtype=np.float32)

    def _frames(self, signal: np.ndarray) -> Float[np.ndarray, "*row frame sample"]:
        length = signal.shape[-1] + 2 * self._hop + -signal.shape[-1] % self._hop
        padded = windows.cut(signal.astype(np.float32, copy=False), np.array([-self._hop]), length)
        frames = np.lib.stride_tricks.sliding_window_view(padded[0], 2 * self._hop, axis=-1)
        return frames[..., :: self._hop, :]

    def _spectra(self, signal: np.ndarray) -> Spectra:
        return np.asarray(fft.rfft(self._frames(signal) * self._taper))

    def _signal(self, spectra: Spectra) -> Rows:
        frames = fft.irfft(spectra) * self._taper
        joined = frames[:, :-1, self._hop :] + frames[:, 1:, : self._hop]
        return np.asarray(joined.reshape(len(joined), -1)[:, : self._missing.shape[-1]])


def _steps(
    trend: Trend, mean: Signals, measured: np.ndarray, read: np.ndarray
) -> Iterator[tuple[slice, Float[np.ndarray, "*epoch read time"]]]:
    """Of a few of the `read` rows at a time.

    They have no drift, and a flat spectrum, of which little leaks from one band to the next.
    """
    rows, scale = np.flatnonzero(read), trend.scale[read[measured]]
    if trend.hum_hz:
        mean = trends.split(trend, mean[..., measured, :], np.float32).residual
        rows, scale = np.flatnonzero(read[measured]), np.ones_like(scale)
    for some in row_blocks(mean.swapaxes(0, -2)[: len(rows)]):
        own = mean[..., rows[some], :]
        steps = np.zeros(own.shape, np.float32)
        np.multiply(np.diff(own), 1 / scale[some], out=steps[..., 1:])
        yield some, steps


@lru_cache(maxsize=4)  # Most chunks read the same channels.
def _covariances(
    spectrum: Spectrum, edges: tuple[float, ...], read: tuple[bool, ...]
) -> tuple[Float[np.ndarray, "band read read"], Float[np.ndarray, "band read read"]]:
    """Of the steps, and their inverses under a ridge."""
    rows = np.flatnonzero(read)
    covariances = band_covariances(spectrum, edges)[:, rows[:, None], rows]
    return covariances, np.linalg.inv(covariances * (1 + _RIDGE * np.eye(len(rows))))


def _left_out(
    live: Bool[np.ndarray, "pattern read"],
    covariance: Float[np.ndarray, "read read"],
    precision: Float[np.ndarray, "read read"],
) -> list[np.ndarray]:
    """The weights of the `live` rows' leave-one-out residuals, their power and their overlap."""
    # The others are taken out by a Schur complement. Rows of zeros make their number equal.
    first = np.argsort(live, stable=True)[:, : (~live).sum(axis=1).max()]
    is_out, eye = ~np.take_along_axis(live, first, 1)[..., None], np.eye(first.shape[1])
    rows, block = precision[first] * is_out, precision[first[..., None], first[:, None]]
    precision = precision - rows.mT @ (
        np.linalg.inv(np.where(is_out & is_out.mT, block, eye)) @ rows
    )
    diagonals(precision)[~live] = 1
    errors = error_weights(precision).astype(np.float32)
    power = error_variance(precision) - errors**2 @ (_RIDGE * covariance.diagonal())
    return [errors, power, errors * errors.mT - np.eye(live.shape[1], dtype=np.float32)]


def _smoothed(values: np.ndarray, frames: float) -> np.ndarray:
    return np.asarray(ndimage.gaussian_filter1d(values, frames))


def _white(seed: list[int], start: int, rows: int, length: int) -> Float[np.ndarray, "row time"]:
    """Noise that depends on the place in the recording, and not on how that is cut into chunks."""
    first, skip = divmod(start, _NOISE_BLOCK)
    blocks = [
        np.random.default_rng([*seed, block]).standard_normal((rows, _NOISE_BLOCK), np.float32)
        for block in range(first, (start + length - 1) // _NOISE_BLOCK + 1)
    ]
    blocks[0] = blocks[0][:, skip : skip + length]
    return np.concatenate(blocks, axis=1)[:, :length]
