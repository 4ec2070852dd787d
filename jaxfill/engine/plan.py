"""The options of a repair, checked and settled for each kind of signal."""

import os
from dataclasses import dataclass, replace
from numbers import Integral, Real
from pathlib import Path
from typing import TypeAlias

from jaxfill.core.errors import InputError, require_choice
from jaxfill.core.labels import HEART_KINDS, NEURAL_KINDS, REPAIRED_KINDS
from jaxfill.detect import LEVELS
from jaxfill.engine.fit.model import Model
from jaxfill.engine.fit.storage import load
from jaxfill.io import buckets
from jaxfill.methods import table
from jaxfill.methods.base import Method

ESTIMATES = ("mean", "mode", "sample")
# So long after losing every channel, the best fill has faded to the mean.
_MAX_GAP_SECONDS = dict.fromkeys(NEURAL_KINDS, 1.0) | dict.fromkeys(HEART_KINDS, 10.0)

Choice: TypeAlias = str | os.PathLike[str] | Method | Model


@dataclass(frozen=True)
class Plan:
    method: Method
    may_fall_back: bool
    estimate: str
    max_gap: float
    seed: int
    min_confidence: float = 0.0
    is_default_floor: bool = False  # the user did not set `min_confidence`

    @property
    def is_draw(self) -> bool:
        return self.estimate == "sample"


def opened(method: Choice) -> str | Method | Model:
    """The method, or what its folder holds."""
    if not isinstance(method, str | os.PathLike) or method in ("auto", *table.METHODS):
        return method
    path = buckets.locate(method)
    is_misspelt_name = isinstance(method, str) and len(Path(method).parts) < 2 and not path.exists()
    return str(method) if is_misspelt_name else load(path)


def make_plans(
    method: Choice,
    estimate: str | None,
    detect: str,
    max_gap: float | None,
    seed: int,
    min_confidence: float | None = None,
) -> dict[str, Plan]:
    """By kind of signal. Refuses what would be wrong for any recording."""
    require_choice("detect", detect, LEVELS)
    if max_gap is not None and not (isinstance(max_gap, Real) and float(max_gap) >= 0):
        raise InputError(f"max_gap must be zero or more seconds, or inf, not {max_gap!r}.")
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise InputError(f"The seed must be a whole number, zero or more, not {seed!r}.")
    least = 0.0 if min_confidence is None else min_confidence
    if not (isinstance(least, Real) and 0 <= float(least) <= 1):
        raise InputError(f"min_confidence must lie from 0 to 1, not {min_confidence!r}.")
    chosen = opened(method)
    by_kind: dict[str, str | Method] = (
        {group.sensors.kind: group.method for group in chosen.groups}
        if isinstance(chosen, Model)
        else dict.fromkeys(REPAIRED_KINDS, chosen)
    )
    plans = {k: _plan(k, by_kind.get(k, "auto"), estimate, max_gap, seed) for k in REPAIRED_KINDS}
    return {kind: replace(own, min_confidence=float(least)) for kind, own in plans.items()}


def _plan(
    kind: str, method: str | Method, estimate: str | None, max_gap: float | None, seed: int
) -> Plan:
    is_auto = isinstance(method, str) and method == "auto"
    if not isinstance(method, Method):
        require_choice("method", method, ["auto", *table.METHODS])
        method = table.default(kind) if is_auto else table.METHODS[method]()
    if estimate is None:
        estimate = "mode" if kind in HEART_KINDS else "mean"
    require_choice("estimate", estimate, ESTIMATES)
    is_draw = estimate == "sample"
    if is_draw and not method.can_sample:
        raise InputError(f"{method.name} cannot draw samples. Use the default, or estimate 'mean'.")
    limit = _MAX_GAP_SECONDS[kind] if max_gap is None else float(max_gap)
    return Plan(method, is_auto and not is_draw, estimate, limit, int(seed))
