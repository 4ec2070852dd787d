"""More plausible repairs from the models of a finished one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import NoReturn

import numpy as np

from jaxfill.core.errors import InputError
from jaxfill.engine import reuse
from jaxfill.engine.group import Group
from jaxfill.engine.model import GroupModel
from jaxfill.engine.plan import Plan

_AT_ONCE = 16  # draws that share the work on a chunk, and hold their fills of it in memory


@dataclass(frozen=True)
class Part:
    """One group of channels, and what filled it."""

    group: Group
    plan: Plan
    model: GroupModel | None

    def for_draws(self) -> "Part":
        """Without the rivals' fits, which cannot draw and hold on to the evidence."""
        model = self.model if self.plan.method.can_sample else None
        if model is not None:
            model = replace(reuse.for_estimate(model, is_draw=True), fallback_params={})
        return Part(self.group, replace(self.plan, estimate="sample"), model)


def refuse(method: str, count: int) -> NoReturn:
    raise InputError(f"{method} cannot draw samples. Use the default method.")


def seeds(seed: int, count: int) -> Iterator[Sequence[int]]:
    """In batches. The first draws are the same whatever the `count`."""
    if not isinstance(count, Integral) or count < 1:
        raise InputError(f"The number of draws must be a whole number, 1 or more, not {count!r}.")
    every = [int(np.random.default_rng([seed, 4, at]).integers(1 << 31)) for at in range(count)]
    return (every[start : start + _AT_ONCE] for start in range(0, count, _AT_ONCE))
