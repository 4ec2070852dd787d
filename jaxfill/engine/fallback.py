"""Fill one chunk by a fitted method, and by simpler ones where it has no answer or a poor one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfill.engine import screening, unrest
from jaxfill.engine.model import GroupModel, damage_masks
from jaxfill.methods import table
from jaxfill.methods.base import Fill, HeartFill, Missing, Request
from jaxfill.methods.gaussian import surprise
from jaxfill.methods.temporal import Linear
from jaxfill.numerics.signals import Signal

KRIGING = "kriging"  # what a summary calls the fill of a heart signal in which no beat repeats


@dataclass(frozen=True)
class ChunkFill:
    values: Signal  # NaN where no method had an answer
    std: Signal | None
    filled_by: dict[str, Missing]  # by the name of each method, the samples that it filled
    beats: Float[np.ndarray, "beat 2"]  # the sample and the confidence of each
    unsure: Missing | None = None  # as in `HeartFill`
    excess: Signal | None = None

    def cut(self, start: int, stop: int) -> "ChunkFill":
        """It keeps the beats outside the stretch too."""
        std, unsure, excess = (
            None if each is None else each[:, start:stop]
            for each in (self.std, self.unsure, self.excess)
        )
        masks = {name: mask[:, start:stop] for name, mask in self.filled_by.items()}
        beats = self.beats - [start, 0]
        return ChunkFill(self.values[:, start:stop], std, masks, beats, unsure, excess)


def with_needed_fallbacks(model: GroupModel) -> GroupModel:
    """With those that a fill may call fitted now, and without the others. It can be pickled."""
    names = {*model.substitutes, *(check.used for check in model.checks)} - {model.method.name}
    return replace(model, fallback_params={name: model.fallback_params[name] for name in names})


def fill_with_fallbacks(
    model: GroupModel,
    signal: Signal,
    requests: Sequence[Request],
    rows: Int[np.ndarray, " row"],
    dead: Bool[np.ndarray, " channel"],
) -> Iterator[ChunkFill]:
    """The fills of `rows`, outside which no sample may be missing. `dead` rows have none at all."""
    fills, factors = _own_fills(model, signal, np.isnan(signal), requests, rows)
    for request, own in zip(requests, fills, strict=True):
        yield _completed(model, signal, request, rows, dead, own, factors)


def _completed(
    model: GroupModel,
    signal: Signal,
    request: Request,
    rows: Int[np.ndarray, " row"],
    dead: Bool[np.ndarray, " channel"],
    own: Fill,
    factors: np.ndarray | float,
) -> ChunkFill:
    everywhere = np.isnan(signal)
    missing, blackout = everywhere[rows], everywhere.all(axis=0)
    damages = damage_masks(missing, dead[rows], model.dead[rows], blackout)
    values, filled_by = np.full(missing.shape, np.nan), dict[str, Missing]()
    unfilled = missing & (True if request.wanted is None else request.wanted)
    heart = own if isinstance(own, HeartFill) else None
    unsure = None if heart is None or heart.unsure is None else heart.unsure[rows] & unfilled
    if unsure is not None:
        unfilled &= ~unsure

    def take(name: str, fill: Fill, where: Missing) -> None:
        offered = np.asarray(fill.values)[rows]
        where = where & unfilled & np.isfinite(offered)
        np.copyto(values, offered, where=where)
        unfilled[where] = False
        filled_by[name] = where | filled_by.get(name, False)

    def fall_back(name: str, where: Missing) -> None:
        if (wanted := (where & unfilled).any(axis=0)).any():
            method, plain = table.METHODS[name](), replace(request, estimate="mean", wanted=wanted)
            take(name, method.fill(model.fallback_params[name], signal, everywhere, plain), where)

    for check in model.checks:
        if check.used != model.method.name:
            fall_back(check.used, damages[check.damage])
    if heart:
        take(KRIGING, own, heart.kriged[rows])
    take(model.method.name, own, missing)
    for name in model.substitutes:
        fall_back(name, missing)
    if model.substitutes and (unfilled[dead[rows]] & blackout).any():
        # Neither space nor time alone reaches a dead channel during a blackout.
        partly = signal.copy()
        partly[rows] = np.where(missing, values, signal[rows])
        take(Linear.name, Linear().fill(None, partly, np.isnan(partly)), missing)

    beats = heart.beats if heart else np.zeros((0, 2))
    if own.std is None:
        return ChunkFill(values, None, filled_by, beats)
    std = np.asarray(np.asarray(own.std)[rows], float) * factors
    if request.estimate == "sample":
        std *= 2**0.5  # a draw and the truth each lie one std from the mean
    for check in model.checks:
        if check.std_scales is not None:
            np.multiply(std, check.std_scales[rows, None], out=std, where=damages[check.damage])
    excess = None if heart is None or heart.excess is None else heart.excess[rows]
    return ChunkFill(values, std, filled_by, beats, unsure, excess)


def _own_fills(
    model: GroupModel,
    signal: Signal,
    missing: Missing,
    requests: Sequence[Request],
    rows: np.ndarray,
) -> tuple[Iterator[Fill], np.ndarray | float]:
    """With the factors by which the std of `rows` follows the moment."""
    if model.expectation is None:
        return model.method.fill_each(model.params, signal, missing, requests), 1.0
    seen = surprise.assess(model.expectation, signal, screening.FILL_THRESHOLD)
    factors = unrest.std_factors(model.sensors, model.expectation, seen, rows, signal.shape[1])
    outliers = screening.distrusted(seen, signal, missing, model.sensors.sfreq)
    if outliers.any():
        requests, missing = [replace(x, outliers=outliers) for x in requests], missing | outliers
    return model.method.fill_each(model.params, signal, missing, requests), factors
