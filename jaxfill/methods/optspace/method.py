"""OptSpace as a method of `repair`, and the paper's variant that replaces every sample."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
from jaxtyping import Float

from jaxfill.core import holdout, spans
from jaxfill.core.errors import InputError
from jaxfill.methods.base import Evidence, Fill, Method, Missing, Request
from jaxfill.methods.optspace import blocks
from jaxfill.methods.optspace.completion import estimate_rank
from jaxfill.numerics.drift import knot_spacing, slow_part
from jaxfill.numerics.pytrees import pytree, static
from jaxfill.numerics.signals import Signal, observed_mean

_RANKS = (1, 2, 3, 4, 6, 8, 12, 16, 20)
_TRIAL_BLOCKS = 32


@pytree("optspace params")
class OptSpaceParams:
    rank: int = static()
    knot_seconds: float = static()  # between the knots of the drift that is taken off
    sfreq: float = static()
    seed: int = static()  # of the trimming


@dataclass(frozen=True)
class OptSpace(Method):
    """Low-rank completion of one block of samples at a time.

    Args:
        rank: Of each block's model; lowered for a block with too few entries. None chooses it on
            held-out gaps shaped like the real ones.
        block: Samples in a block.
        iterations: Most steps of descent. On noisy data they all run.
        overlap: Samples that neighbouring blocks share, which smooths the seams.
    """

    name = "optspace"

    rank: int | None = None
    block: int = 120
    iterations: int = 50
    overlap: int = 0

    def __post_init__(self) -> None:
        for option, least in {"rank": 1, "block": 2, "iterations": 0, "overlap": 0}.items():
            value = getattr(self, option)
            chosen_later = option == "rank" and value is None
            if not chosen_later and not (isinstance(value, Integral) and int(value) >= least):
                raise InputError(
                    f"OptSpace's {option} must be a whole number of at least {least}, "
                    f"not {value!r}."
                )
        if self.overlap >= self.block:
            raise InputError(
                f"OptSpace's overlap ({self.overlap}) must be less than its block ({self.block})."
            )

    def fit(self, evidence: Evidence) -> OptSpaceParams:
        sfreq = evidence.sensors.sfreq
        rank = self.rank or choose_rank(evidence, self.block, self.iterations)
        knots = knot_spacing(evidence.excerpts, sfreq)
        return OptSpaceParams(int(rank), knots, sfreq, evidence.seed)

    def fill(
        self, params: OptSpaceParams, signal: Signal, missing: Missing, request: Request = Request()
    ) -> Fill:
        signal = np.where(missing, np.nan, signal)
        # Offsets would use up rank.
        slow, length = slow_part(signal, params.sfreq, params.knot_seconds), signal.shape[1]
        wanted = True if request.wanted is None else request.wanted
        # A later chunk keeps to the grid of the recording's start.
        past = 0 if np.all(wanted) else request.start
        starts = blocks.block_starts(length, self.block, self.overlap, past)
        gaps = spans.find(missing.any(axis=0) & wanted)
        starts = starts[spans.overlaps(gaps, np.c_[starts, starts + self.block]) > 0]
        stack = blocks.cut(signal - slow, starts, self.block)
        if len(stack):
            stack = blocks.complete_blocks(stack, params.rank, self.iterations, params.seed)
        return Fill(slow + blocks.join(stack, starts, length))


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
        [blocks.cut(part, blocks.block_starts(part.shape[1], block, 0), block) for part in centred]
    )
    is_empty = np.isnan(truth).all(axis=(1, 2))
    truth = truth[np.lexsort((rng.random(len(truth)), is_empty))[:_TRIAL_BLOCKS]]
    hidden = np.array(holdout.hide_like(shapes, list(np.isfinite(truth)), rng, most=2000))
    # Each channel counts alike, so that a few large ones do not decide.
    spread = np.sqrt(observed_mean([part**2 for part in centred]))[:, None].clip(1e-100)
    trial = np.where(hidden, np.nan, truth)
    guess = _typical_rank(trial)
    errors: dict[int, float] = {}
    for rank in sorted({*_RANKS, min(guess, _RANKS[-1])}) if hidden.any() else ():
        if rank > 1 and rank >= min(truth.shape[1:]):
            break
        models = blocks.complete_blocks(trial, rank, iterations, evidence.seed)
        errors[rank] = float(np.sum(((np.nan_to_num(models) - truth) / spread)[hidden] ** 2))
        recent = list(errors.values())[-2:]
        if rank > guess and min(recent) > 1.1 * min(errors.values()):
            break
    return min(errors, key=errors.__getitem__, default=guess)


def _typical_rank(stack: Float[np.ndarray, "block channel time"]) -> int:
    some = stack[np.unique(np.linspace(0, len(stack) - 1, 8).astype(int))]
    peak = np.abs(np.nan_to_num(some)).max() or 1.0
    return int(np.median([estimate_rank(one / peak) for one in some]))


def optspace_denoise(
    signal: Signal,
    *,
    rank: int | None = None,
    block: int = 120,
    iterations: int = 50,
    overlap: int = 0,
    seed: int = 0,
) -> Signal:
    """Replaces every sample, observed ones too, by its block's low-rank model, as Naik et al. do.

    Args:
        signal: (channel, time), high-passed, with NaN in the gaps.
        rank: None takes OptSpace's own estimate from the singular values, in the median block.
        block, iterations, overlap: As for `OptSpace`.
        seed: For trimming, which is random.

    Returns:
        The model; NaN where a channel or an instant has fewer entries in its block than the rank.
    """
    OptSpace(rank, block, iterations, overlap)  # checks the options
    signal = np.asarray(signal, np.float64)
    if signal.ndim != 2 or not signal.size:
        raise InputError(f"The signal must be (channel, time), but its shape is {signal.shape}.")
    starts = blocks.block_starts(signal.shape[1], block, overlap)
    stack = blocks.cut(np.where(np.isfinite(signal), signal, np.nan), starts, block)
    models = blocks.complete_blocks(stack, rank or _typical_rank(stack), iterations, seed)
    return blocks.join(models, starts, signal.shape[1])
