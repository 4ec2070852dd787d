"""The options of a repair, checked and settled for each kind of signal."""

import math
import os
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import TypeAlias

from jaxfill.core.errors import InputError, require_choice
from jaxfill.core.labels import HEART_KINDS, REPAIRED_KINDS
from jaxfill.detect import LEVELS
from jaxfill.engine.fit.model import Model
from jaxfill.engine.fit.storage import load
from jaxfill.io import buckets
from jaxfill.methods import table, trust
from jaxfill.methods.base import Method

ESTIMATES = ("mean", "mode", "sample")
# So long after losing every channel, the best fill has faded to the mean.
_NEURAL_GAP, _HEART_GAP = 1.0, 10.0  # seconds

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
    is_one_of_many: bool = False  # as in `Request`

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
    if min_confidence is not None and not (
        isinstance(min_confidence, Real) and 0 <= float(min_confidence) <= 1
    ):
        raise InputError(f"min_confidence must lie from 0 to 1, not {min_confidence!r}.")
    chosen, plans = opened(method), {}
    for kind in REPAIRED_KINDS:
        own, is_default = _method(kind, chosen)
        is_heart, asked = kind in HEART_KINDS, estimate
        if asked is None:
            asked = "mode" if is_heart else "sample" if own.can_sample else "mean"
        require_choice("estimate", asked, ESTIMATES)
        if asked == "sample" and not own.can_sample:
            raise InputError(
                f"{own.name} cannot draw samples. Use the default, or estimate 'mean'."
            )
        usual_gap = _HEART_GAP if is_heart else trust.PACKET_SECONDS if is_default else _NEURAL_GAP
        has_floor = is_default and min_confidence is None and max_gap != math.inf
        floor = trust.FAIR_BEATS if is_heart else trust.FAIR
        plans[kind] = Plan(
            own,
            is_default and estimate != "sample",
            asked,
            usual_gap if max_gap is None else float(max_gap),
            int(seed),
            floor if has_floor else float(min_confidence or 0),
            has_floor,
        )
    return plans


def _method(kind: str, chosen: str | Method | Model) -> tuple[Method, bool]:
    """And whether that is the default, or a model that was fitted with it."""
    if isinstance(chosen, Model):
        fitted = [group.method for group in chosen.groups if group.sensors.kind == kind]
        own = fitted[-1] if fitted else table.default(kind)
        return own, own.name == table.AUTO[kind]
    if isinstance(chosen, Method):
        return chosen, False
    require_choice("method", chosen, ["auto", *table.METHODS])
    return (table.default(kind), True) if chosen == "auto" else (table.METHODS[chosen](), False)
