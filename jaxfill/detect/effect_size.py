"""The evidence for a finding, as an effect size on one scale for all the rules that find artifacts.

It is the root mean square of the channel's residual in the stretch, over its usual one: of the
waves or of their steps, whichever is greater. A channel that is bad throughout is measured against
the median channel, and there a size that is far too small counts as well.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxfill.core import blocks, spans
from jaxfill.core.labels import NEURAL_KINDS
from jaxfill.core.recording import Recording
from jaxfill.detect.artifacts import block_size
from jaxfill.detect.causes import CERTAIN, Findings, faults
from jaxfill.numerics import leave_one_out
from jaxfill.numerics.drift import slow_part
from jaxfill.numerics.signals import Flags, Signal

EffectSizes = dict[str, Float[np.ndarray, " _spans"]]  # by cause, for each of its spans

_LEAST_SHARE = 0.2  # of a block, that must be sound to show a channel's usual size
_RIDGE, _LARGEST = 1e-3, 5.0


def of(recording: Recording, findings: Sequence[Findings]) -> list[EffectSizes]:
    """It is inf where no judgement was needed, and NaN where nothing shows the usual size."""
    powers = [
        {
            cause: np.full(len(rows), np.inf if cause in CERTAIN else 0.0)
            for cause, rows in f.items()
        }
        for f in findings
    ]
    for picks in recording.groups():
        first = recording.channels[picks[0]]
        judged = spans.union(
            *(rows for p in picks for cause, rows in findings[p].items() if cause not in CERTAIN)
        )
        whole = spans.as_spans([0, first.n_samples])
        for _, start, stop, _ in blocks.cut(whole, block_size(len(picks), first.sfreq)):
            if not len(spans.within(judged, start, stop)):
                continue
            signal = recording.source.read(picks, start, stop)
            gaps = (spans.union(*faults(findings[pick]).values()) for pick in picks)
            flags = np.array([spans.to_mask(rows, start, stop) for rows in gaps])
            ratios = _ratios(signal, flags, first.sfreq, first.kind in NEURAL_KINDS)
            for row, pick in enumerate(picks):
                for cause in set(findings[pick]) - set(CERTAIN):
                    rows = findings[pick][cause]
                    sums = np.max([spans.sums(each[row], rows - start) for each in ratios], axis=0)
                    powers[pick][cause] += sums / spans.lengths(rows)
    return [{cause: np.sqrt(power.clip(0)) for cause, power in own.items()} for own in powers]


def _ratios(signal: Signal, flags: Flags, sfreq: float, is_neural: bool) -> list[Signal]:
    """Of powers, for each sample: of the waves, and of their steps."""
    signal = np.where(np.abs(signal) < 1e100, signal, np.nan)
    is_sound = (~flags).mean(axis=1) >= _LEAST_SHARE
    hidden = flags & is_sound[:, None]
    waves = np.nan_to_num(signal - slow_part(np.where(hidden, np.nan, signal), sfreq))
    if is_neural and is_sound.sum() > 2:
        waves -= _predicted(np.where(hidden, 0, waves), is_sound)
    ratios = []
    for squares in (waves**2, np.diff(waves, prepend=waves[:, :1]) ** 2):
        # The median of the seconds, since a heart's signal is quiet between its beats.
        starts = np.arange(0, squares.shape[1], max(round(sfreq), 1))
        counts = np.add.reduceat(~hidden, starts, axis=1)
        means = np.add.reduceat(np.where(hidden, 0, squares), starts, axis=1) / counts.clip(1)
        own = np.ma.median(np.ma.masked_where(counts == 0, means), axis=1).filled(np.nan)
        typical = np.median(own[is_sound]) if is_sound.any() else np.nan
        usual = np.where(is_sound, own, typical)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios.append(np.fmax(squares / usual[:, None], ((usual / own) * ~is_sound)[:, None]))
    return ratios


def _predicted(waves: Signal, is_sound: np.ndarray) -> Signal:
    """Each channel by ridge regression on the other sound ones."""
    sizes = np.sqrt(np.mean(waves**2, axis=1, keepdims=True)).clip(1e-300)
    scaled = waves / sizes
    clipped = scaled.clip(-_LARGEST, _LARGEST)
    products = clipped @ clipped[is_sound].T / waves.shape[1]
    precision = np.linalg.inv(products[is_sound] + _RIDGE * np.eye(is_sound.sum()))
    weights = products @ precision
    weights[is_sound] = np.eye(len(precision)) - leave_one_out.error_weights(precision)
    return np.asarray(sizes * (weights @ scaled[is_sound]))
