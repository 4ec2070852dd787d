"""Fill one chunk by a fitted method, and by simpler ones where it has no answer or a poor one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfill.engine.fit.model import GroupModel
from jaxfill.methods import table, trust
from jaxfill.methods.base import KRIGING, Boundary, Fill, HeartFill, Missing, Request
from jaxfill.methods.calibration import damage_masks
from jaxfill.numerics.signals import Signal


@dataclass(frozen=True)
class ChunkFill:
    values: Signal  # NaN where no method had an answer
    std: Signal | None
    filled_by: dict[str, Missing]  # by the name of each method, the samples that it filled
    beats: Float[np.ndarray, "beat 3"]  # as in `HeartFill`
    left: Int[np.ndarray, "channel time"] | None  # likewise
    trust: trust.Terms | None

    def cut(self, start: int, stop: int) -> "ChunkFill":
        """It keeps the beats outside the stretch too."""
        std, left, terms = (
            None if each is None else each[..., start:stop]
            for each in (self.std, self.left, self.trust)
        )
        masks = {name: mask[:, start:stop] for name, mask in self.filled_by.items()}
        beats = self.beats - [start, 0, 0]
        return ChunkFill(self.values[:, start:stop], std, masks, beats, left, terms)


@dataclass(frozen=True)
class ChunkFiller:
    """Fills `rows`, outside which no sample may be missing. `dead` channels have none at all."""

    model: GroupModel
    rows: Int[np.ndarray, " row"]
    dead: Bool[np.ndarray, " channel"]
    with_trust: bool

    def for_another_process(self) -> "ChunkFiller":
        """With the fallbacks that a fill may call fitted now, and without the others."""
        model = self.model
        names = {*model.substitutes, *(check.used for check in model.checks)} - {model.method.name}
        fitted = {name: model.fallback_params[name] for name in names}
        return replace(self, model=replace(model, fallback_params=fitted))

    def fills(self, signal: Signal, requests: Sequence[Request]) -> Iterator[ChunkFill]:
        missing = np.isnan(signal)
        own = self.model.method.fill_each(self.model.params, signal, missing, requests)
        for request, fill in zip(requests, own, strict=True):
            yield self._completed(fill, signal, missing, request)

    def _completed(
        self, own: Fill, signal: Signal, everywhere: Missing, request: Request
    ) -> ChunkFill:
        model, rows, dead = self.model, self.rows, self.dead[self.rows]
        missing, blackout = everywhere[rows], everywhere.all(axis=0)
        damages = damage_masks(missing, dead, model.dead[rows], blackout)
        values, filled_by = np.full(missing.shape, np.nan), dict[str, Missing]()
        unfilled = missing & (True if request.wanted is None else request.wanted)
        heart = own if isinstance(own, HeartFill) else None
        left = None if heart is None or heart.left is None else heart.left[rows] * unfilled
        if left is not None:
            unfilled &= left == 0

        def take(name: str, fill: Fill, where: Missing) -> None:
            offered = self._of_rows(fill.values)
            where = where & unfilled & np.isfinite(offered)
            np.copyto(values, offered, where=where)
            unfilled[where] = False
            filled_by[name] = where | filled_by.get(name, False)

        def fall_back(name: str, where: Missing) -> None:
            if (wanted := (where & unfilled).any(axis=0)).any():
                plain = replace(request, estimate="mean", wanted=wanted)
                fill = partial(table.METHODS[name]().fill, model.fallback_params[name])
                parts = [fill(*each).values for each in _each_epoch(signal, everywhere, plain)]
                take(name, Fill(np.hstack(parts)), where)

        for check in model.checks:
            if check.used != model.method.name and left is None:  # a line would be an asystole
                fall_back(check.used, damages[check.damage])
        if heart:
            take(KRIGING, own, heart.kriged[rows])
        take(model.method.name, own, missing)
        for name in model.substitutes:
            fall_back(name, missing)
        if model.substitutes and (unfilled[dead] & blackout).any():
            # Neither space nor time alone reaches a dead channel during a blackout.
            partly, in_time = signal.copy(), table.IN_TIME
            partly[rows] = np.where(missing, values, signal[rows])
            take(in_time.name, in_time.fill(None, partly, np.isnan(partly)), missing)

        std, terms = self._bars_and_trust(own, signal[rows], values, filled_by, damages, request)
        beats = heart.beats if heart else np.zeros((0, 3))
        return ChunkFill(values, std, filled_by, beats, left, terms)

    def _bars_and_trust(
        self,
        own: Fill,
        signal: Signal,
        values: Signal,
        filled_by: dict[str, Missing],
        damages: dict[str, Missing],
        request: Request,
    ) -> tuple[Signal | None, trust.Terms | None]:
        """The `signal` of the rows is overwritten."""
        model, rows, epochs, terms = self.model, self.rows, request.epochs, None
        if own.std is None:
            errors = self._checked_errors(damages) if self.with_trust else None
            return None, None if errors is None else trust.of_known_errors(errors)
        std = model.calibration.scaled(own.std[rows].astype(float, copy=False), damages, rows)
        drawn = filled_by[model.method.name]
        if is_draw := request.estimate == "sample" and own.mean is None:  # and its mean is unknown
            std *= 2**0.5  # a draw and the truth each lie one std from the mean
        if self.with_trust:
            np.copyto(signal, values, where=(missing := np.isnan(signal)))
            if own.mean is not None:
                np.copyto(signal, self._of_rows(own.mean), where=drawn)
            excess = own.excess if isinstance(own, HeartFill) else None
            pace = model.sensors.sfreq * trust.SLOWER.get(model.sensors.kind, 1)
            filled, bars, gaps = (x.reshape(len(x) * epochs, -1) for x in (signal, std, missing))
            terms = trust.of_error_bars(
                filled, bars, gaps, pace, is_draw, None if excess is None else excess[rows]
            ).reshape(3, *missing.shape)
        if own.mean is not None:
            std[drawn] = np.sqrt(std[drawn] ** 2 + self._of_rows(own.std)[drawn] ** 2)
        return std, terms

    def _of_rows(self, array: np.ndarray) -> np.ndarray:
        """Not to be written to, since it is no copy if all rows are damaged."""
        return np.asarray(array) if len(self.rows) == len(array) else np.asarray(array)[self.rows]

    def _checked_errors(self, damages: dict[str, Missing]) -> Signal:
        errors = np.full(next(iter(damages.values())).shape, np.nan)
        for check in self.model.checks:
            np.copyto(errors, check.errors_by_channel[self.rows, None], where=damages[check.damage])
        return errors


def _each_epoch(
    signal: Signal, missing: Missing, request: Request
) -> Iterator[tuple[Signal, Missing, Request]]:
    """For a method that takes no epochs."""
    if request.epochs == 1:
        yield signal, missing, request
        return
    assert request.boundary and request.wanted is not None
    parts = (np.split(x, request.epochs, axis=-1) for x in (signal, missing, request.wanted))
    for own, gaps, wanted, *ends in zip(*parts, *request.boundary, strict=True):
        yield own, gaps, replace(request, epochs=1, wanted=wanted, boundary=Boundary(*ends))
