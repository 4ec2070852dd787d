"""Score a self-check, choose between a method and its rivals, and calibrate the error bars."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int
from scipy import fft

from jaxfill.core.labels import HEART_KINDS
from jaxfill.core.spans import Spans
from jaxfill.engine.fit.model import Check
from jaxfill.methods.base import Missing, ScalePrior, Sensors
from jaxfill.methods.calibration import BLACKOUT, CHANNEL, KNOWN_CHANNEL, SPAN
from jaxfill.numerics.drift import slow_part
from jaxfill.numerics.signals import Z90, Signal, observed_mean

DRAW = "its draw"  # of the method itself. It is scored by its band power alone.
_BAND_EDGES = (1.0, 4.0, 8.0, 13.0, 30.0)  # Hz
_MOST_DECIBELS = 40.0  # A straight line has next to no power.
# A rival takes over below this share of our error. A few stand-in channels are weak evidence.
_TAKEOVER_RATIO = {CHANNEL: 0.6, KNOWN_CHANNEL: 0.8, SPAN: 0.8, BLACKOUT: 0.8}
_LEAST_GAPS_FOR_TAKEOVER = 3
_LEAST_WINS_FOR_TAKEOVER = 0.7  # of the channels
# A heart signal's error lies in its beats, which a few short gaps may all miss.
_LEAST_HEART_SECONDS_FOR_TAKEOVER = 5.0
_LEAST_FILLED = 0.9  # of the hidden samples, for a method to be compared
_PRIOR_GAPS = 8  # with so many gaps, a channel's own factor counts as much as the pooled one
_FURTHEST_STAND_IN = 0.7  # from their median, in the logarithm of the factor


@dataclass(frozen=True)
class HeldOutErrors:
    """Fills of hidden samples, over excerpts that are laid end to end."""

    sensors: Sensors
    method: str
    truth: Signal
    misses: dict[str, Signal]  # fill minus truth, by method
    std: Signal | None
    segments: Spans
    variance: Float[np.ndarray, " channel"]

    def with_rows(self, other: "HeldOutErrors", rows: Int[np.ndarray, " row"]) -> "HeldOutErrors":
        """These errors, with those of these channels taken from another fold."""
        taken = np.isin(np.arange(len(self.variance)), rows)[:, None]
        misses = {
            name: np.where(taken, other.misses[name], own) for name, own in self.misses.items()
        }
        std = (
            None if self.std is None or other.std is None else np.where(taken, other.std, self.std)
        )
        return replace(self, misses=misses, std=std)

    def check(
        self, damage: str, mask: Missing, may_fall_back: bool, prior: ScalePrior
    ) -> Check | None:
        """None if the method filled none of the hidden samples in `mask`."""
        mask = mask & np.isfinite(self.misses[self.method]) & (self.variance > 0)[:, None]
        if not mask.any():
            return None
        # Methods are compared on the same samples, so one that leaves many does not take part.
        able = {
            name: miss
            for name, miss in self.misses.items()
            if np.isfinite(miss[mask]).mean() > _LEAST_FILLED
        }
        scored = dict(able)
        able.pop(DRAW, None)
        mask = np.all([mask, *map(np.isfinite, able.values())], axis=0)
        is_whole = damage in (CHANNEL, KNOWN_CHANNEL)
        gaps = np.sum(np.diff(mask, prepend=False) & mask, axis=1)
        independent = int({SPAN: gaps.sum(), BLACKOUT: gaps.max()}.get(damage, np.sum(gaps > 0)))
        by_channel = {name: self._errors(miss, mask, is_whole) for name, miss in able.items()}
        errors = {name: float(np.nanmean(values)) for name, values in by_channel.items()}
        best = min(errors, key=errors.__getitem__)
        least_seconds = _LEAST_HEART_SECONDS_FOR_TAKEOVER * (self.sensors.kind in HEART_KINDS)
        wins = (by_channel[best] < by_channel[self.method])[gaps > 0]
        is_clearly_better = (
            errors[best] < _TAKEOVER_RATIO[damage] * errors[self.method]
            and independent >= _LEAST_GAPS_FOR_TAKEOVER
            and mask.any(axis=0).sum() >= least_seconds * self.sensors.sfreq
            and wins.mean() > _LEAST_WINS_FOR_TAKEOVER
        )
        rival = best if is_clearly_better else None
        used = rival if rival and may_fall_back else self.method
        coverage, scales = None, None
        if self.std is not None:
            reach = np.full(mask.shape, np.nan)
            for row in np.flatnonzero(gaps):
                miss = self.misses[used][row, mask[row]]
                miss -= miss.mean() if is_whole else 0  # nothing can tell a dead channel's offset
                reach[row, mask[row]] = np.abs(miss) / self.std[row, mask[row]].clip(1e-300) / Z90
            coverage = float(np.mean(reach[np.isfinite(reach)] <= 1))
            # A known channel has an error of its own, for which each second counts as one gap.
            own = mask.sum(axis=1) / self.sensors.sfreq if damage == KNOWN_CHANNEL else gaps
            prior = prior if used == self.method else ScalePrior(spreads=prior.spreads)
            scales = _std_scales(reach, independent, None if damage == CHANNEL else own, prior)
        figures = independent, int(mask.sum()), errors, rival, used, by_channel[used]
        return Check(damage, *figures, coverage, scales, prior.spreads, self._power(scored, mask))

    def _power(
        self, misses: dict[str, Signal], mask: Missing
    ) -> dict[str, dict[str, float]] | None:
        """Over the channels that have a second hidden, and the bands from delta to beta."""
        sfreq, errors = self.sensors.sfreq, list[np.ndarray]()
        if self.sensors.kind in HEART_KINDS or sfreq < 2 * _BAND_EDGES[-1]:
            return None
        inside = mask[:, 1:] & mask[:, :-1]
        inside[:, self.segments[1:, 0] - 1] = False
        for row in np.flatnonzero(inside.sum(axis=1) >= sfreq):
            # Steps, so that the gaps can be laid end to end.
            at = np.flatnonzero(inside[row])
            true, *wrong = (x[row, at + 1] - x[row, at] for x in (self.truth, *misses.values()))
            size = fft.next_fast_len(len(at), real=True)
            spectra = fft.rfft(np.nan_to_num([true, *(true + x for x in wrong)]), size)[:, 1:]
            hertz = fft.rfftfreq(size, 1 / sfreq)[1:]
            power = np.abs(spectra / np.sin(np.pi * hertz / sfreq)) ** 2
            bands = np.diff(np.digitize(hertz, _BAND_EDGES)[:, None] <= np.arange(5), axis=1)
            levels = 10 * np.log10((power @ bands).clip(1e-300))
            errors.append((levels[1:] - levels[0]).clip(-_MOST_DECIBELS, _MOST_DECIBELS))
        return {
            name: {"error": float(np.abs(own).mean()), "bias": float(own.mean())}
            for name, own in zip(misses, np.hstack(errors) if errors else (), strict=False)
        }

    def _errors(self, miss: Signal, mask: Missing, is_whole: bool) -> Float[np.ndarray, " channel"]:
        rows = mask.any(axis=1)
        parts = np.split(np.where(mask[rows], miss[rows], np.nan), self.segments[1:, 0], axis=1)
        if is_whole:  # nor its own drift
            parts = [part - slow_part(part, self.sensors.sfreq) for part in parts]
        errors = np.full(len(mask), np.nan)
        errors[rows] = observed_mean(part**2 for part in parts) / self.variance[rows]
        return errors


def _log_factor(reach: np.ndarray) -> float:
    reach = reach[np.isfinite(reach)]
    return float(np.log(np.quantile(reach, 0.9).clip(1e-2, 1e2))) if len(reach) else 0.0


def _std_scales(
    reach: Signal, independent: int, gaps: np.ndarray | None, prior: ScalePrior
) -> Float[np.ndarray, " channel"]:
    """Factors that make the 90% interval hold, shrunk to the prior where there were few gaps.

    `reach` is each error over the interval's half-width, and `gaps` counts each channel's own.
    Stand-ins have none, and give one factor for all channels.
    """
    own = np.array([_log_factor(row) for row in reach])
    if gaps is None:
        # Winsorised, so that one bad electrode among the stand-ins counts little.
        is_tried, each = np.isfinite(reach).any(axis=1), np.zeros_like(own)
        tried = own[is_tried] if is_tried.any() else own
        overall = tried.clip(*np.median(tried) + _FURTHEST_STAND_IN * np.array([-1, 1])).mean()
    else:
        each = (own - _log_factor(reach)) * gaps / (gaps + _PRIOR_GAPS)
        scaled = [row[np.isfinite(row)] / np.exp(log) for row, log in zip(reach, each, strict=True)]
        overall = _log_factor(np.concatenate(scaled))
    weights = independent, prior.weight
    return np.exp(each + np.average([overall, np.log(prior.factor)], weights=weights))
