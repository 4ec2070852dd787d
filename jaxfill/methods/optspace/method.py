"""OptSpace as a method of `repair`, and the paper's variant that replaces every sample."""

from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfill.core.errors import InputError
from jaxfill.methods.base import Evidence, Fill, Method, Missing, Request
from jaxfill.methods.optspace.blocks import complete_blocks, complete_signal
from jaxfill.methods.optspace.completion import complete
from jaxfill.methods.optspace.rank import choose_rank, typical_rank
from jaxfill.methods.optspace.refinement import RankTest
from jaxfill.numerics import windows
from jaxfill.numerics.batching import batched
from jaxfill.numerics.drift import knot_spacing, slow_part
from jaxfill.numerics.pytrees import pytree, static
from jaxfill.numerics.signals import Signal

# A recording is hardly ever of an exact rank, so a repair spends time on that only if it is shown.
_REFINED_IN_REPAIR = (RankTest.EXACT,)
_REFINED_IN_DENOISING = (RankTest.EXACT, RankTest.POSSIBLE)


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
        iterations: Most steps of descent. On noisy data they all run. A block that proves to be
            of exactly this rank is then solved to rounding error.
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
        # Offsets and drift would use up rank.
        slow = slow_part(signal, params.sfreq, params.knot_seconds)
        wanted = True if request.wanted is None else request.wanted
        # A later chunk keeps to the grid of the recording's start.
        starts = self._starts(signal.shape[1], past=0 if np.all(wanted) else request.start)
        gaps = np.asarray(missing.any(axis=0) & wanted)
        starts = windows.touching(starts, np.ones(self.block), gaps)
        if not len(starts):
            return Fill(np.full(signal.shape, np.nan))
        model = self._model(signal - slow, starts, params.rank, params.seed, _REFINED_IN_REPAIR)
        return Fill(slow + model)

    def _starts(self, length: int, past: int = 0) -> windows.Starts:
        return windows.grid(length, self.block, self.block - self.overlap, past)

    def _model(
        self,
        signal: Float[Any, "channel time"],
        starts: windows.Starts,
        rank: int,
        seed: Any,
        refine: tuple[RankTest, ...] = _REFINED_IN_DENOISING,
    ) -> Float[Any, "channel time"]:
        """The blocks' models, joined with most weight in the middle of each."""
        weight = np.minimum(np.arange(1.0, self.block + 1), np.arange(self.block, 0, -1))
        options: Any = {"rank": rank, "iterations": int(self.iterations)}
        if isinstance(signal, np.ndarray):
            run = partial(complete_blocks, seed=seed, refine=refine, **options)
            return complete_signal(signal, starts, weight, run)
        key = jax.random.key(seed % 2**31 if isinstance(seed, int) else seed)
        each = batched(lambda block: complete(block, key, **options).model)
        return windows.apply(
            each, [signal], starts, weight, at_once=len(starts), outside=np.nan, average=True
        )


def optspace_denoise(
    signal: Any,
    *,
    rank: int | None = None,
    block: int = 120,
    iterations: int = 50,
    overlap: int = 0,
    seed: int = 0,
) -> Float[Any, "channel time"]:
    """Replaces every sample, observed ones too, by its block's low-rank model, as Naik et al. do.

    Args:
        signal: (channel, time), high-passed, with NaN in the gaps.
        rank: None takes OptSpace's own estimate from the singular values, in the median block.
        block, iterations, overlap: As for `OptSpace`.
        seed: For trimming, which is random.

    Returns:
        The model; NaN where a channel or an instant has fewer entries in its block than the rank.
        A JAX array gives one of its own dtype, and works under `jit`, `vmap` and `grad` if `rank`
        is given. Any other input gives a NumPy array of float64.
    """
    method = OptSpace(rank, block, iterations, overlap)
    on_device = isinstance(signal, Array)
    is_single = isinstance(signal, np.ndarray) and signal.dtype == np.float32
    signal = signal if on_device else np.asarray(signal, np.float32 if is_single else np.float64)
    if signal.ndim != 2 or not signal.size:
        raise InputError(f"The signal must be (channel, time), but its shape is {signal.shape}.")
    starts = method._starts(signal.shape[1])
    if rank is None:
        if isinstance(signal, jax.core.Tracer):
            raise InputError("Under jit, vmap or grad, optspace_denoise needs a `rank`.")
        known = np.asarray(signal, np.float64)
        known = np.where(np.isfinite(known), known, np.nan)
        rank = typical_rank(windows.cut(known, starts, block, np.nan))
    if not on_device:
        return method._model(signal, starts, int(rank), seed)
    dtype = jnp.result_type(signal, float)
    precise = signal.astype(jnp.promote_types(dtype, jnp.float32))
    return method._model(precise, starts, int(rank), seed).astype(dtype)
