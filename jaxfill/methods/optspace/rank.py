"""The choice of OptSpace's rank for a recording."""

import numpy as np

from jaxfill.core import holdout
from jaxfill.methods.base import Evidence
from jaxfill.methods.optspace.blocks import Blocks, complete_blocks
from jaxfill.methods.optspace.refinement import RankTest
from jaxfill.methods.optspace.start import estimate_rank
from jaxfill.numerics import windows
from jaxfill.numerics.drift import knot_spacing, slow_part
from jaxfill.numerics.signals import observed_mean

_RANKS = (1, 2, 3, 4, 6, 8, 12, 16, 20)
_HELD_OUT_BLOCKS = 32


def choose_rank(evidence: Evidence, block: int, iterations: int) -> int:
    """The rank that best restores good samples hidden in the shape of the real gaps."""
    rng = np.random.default_rng([evidence.seed, 1])
    sfreq = evidence.sensors.sfreq
    knots = knot_spacing(evidence.excerpts, sfreq)
    centred = [part - slow_part(part, sfreq, knots) for part in evidence.excerpts]
    # A row that is hidden throughout a block is beyond any rank.
    shapes = [
        holdout.GapShape(s.rows, min(s.length, 3 * block // 4 + 1)) for s in evidence.gap_shapes
    ]
    truth = np.concatenate(
        [windows.cut(x, windows.grid(x.shape[1], block, block), block, np.nan) for x in centred]
    )
    is_empty = np.isnan(truth).all(axis=(1, 2))
    truth = truth[np.lexsort((rng.random(len(truth)), is_empty))[:_HELD_OUT_BLOCKS]]
    hidden = np.array(holdout.hide_like(shapes, list(np.isfinite(truth)), rng, most=2000))
    # Each channel counts alike, so that a few large ones do not decide.
    spread = np.sqrt(observed_mean([part**2 for part in centred]))[:, None].clip(1e-100)
    damaged = np.where(hidden, np.nan, truth)
    guess = typical_rank(damaged)
    errors: dict[int, float] = {}
    for rank in sorted({*_RANKS, min(guess, _RANKS[-1])}) if hidden.any() else ():
        if rank > 1 and rank >= min(truth.shape[1:]):
            break
        models = complete_blocks(damaged, rank, iterations, evidence.seed, [RankTest.EXACT])
        errors[rank] = float(np.sum(((np.nan_to_num(models) - truth) / spread)[hidden] ** 2))
        recent = list(errors.values())[-2:]
        if rank > guess and min(recent) > 1.1 * min(errors.values()):
            break
    return min(errors, key=errors.__getitem__, default=guess)


def typical_rank(stack: Blocks) -> int:
    """The median, over some of the blocks, of the estimate from the singular values."""
    some = stack[np.unique(np.linspace(0, len(stack) - 1, 8).astype(int))]
    peak = np.abs(np.nan_to_num(some)).max() or 1.0
    return int(np.median([estimate_rank((one / peak).astype(np.float32)) for one in some]))
