"""A trained network as a method."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfill.core import labels
from jaxfill.core.corpus import Layout, Participant, log_spread, or_median
from jaxfill.core.errors import InputError, listing
from jaxfill.methods.base import (
    Chunk,
    Evidence,
    Fill,
    Filler,
    Method,
    Sensors,
    Signal,
    observed_mean,
)
from jaxfill.methods.drift import slow_part
from jaxfill.methods.edges import bridge
from jaxfill.methods.resampling import rate_ratio, resample
from jaxfill.methods.tiling import Windows, by_windows, fill_each_channel
from jaxfill.models.batch import Batch

_SPREAD_SECONDS = 4.0
_JOIN_SECONDS = 0.03


@dataclass(frozen=True)
class _Wiring:
    """The recording's channel `rows[i]` is the network's channel `slots[i]`."""

    rows: Int[np.ndarray, " wired"]
    slots: Int[np.ndarray, " wired"]
    scales: Float[np.ndarray, " wired"]  # in training
    participant: int
    positions: Float[np.ndarray, "slot 3"]


@dataclass(eq=False)
class Learned(Method):
    """`serves` is as in the table of models.

    A `bare` one gives the network's own output, at observed samples too, as the papers score it.
    Its signal must be prepared as the training data were.
    """

    model: str
    impute: Callable[[Batch], Mapping[str, Any]] = field(repr=False)
    layout: Layout = field(repr=False)
    serves: str
    has_std: bool
    participant: str | None = None
    bare: bool = False
    files: tuple[Path, ...] = field(default=(), repr=False)  # that it was loaded from

    def __post_init__(self) -> None:
        is_personal = self.serves == "each" and self.participant
        self.name = f"{self.model}:{self.participant}" if is_personal else self.model
        self.needs_positions = self.serves == "positions"

    def variants(self, sensors: Sensors, damaged: Bool[np.ndarray, " channel"]) -> list[Method]:
        if sensors.kind != self.layout.kind:
            raise InputError(
                f"{self.model} was trained on {self.layout.kind}, and does not know "
                f"{sensors.kind} ({listing(sensors.names)}). Use another method, or let those "
                "channels pass through as `kind` misc."
            )
        forms = [self]
        if self.serves == "each" and self.participant is None:
            forms = [replace(self, participant=name) for name in self.layout.names]
        unknown = {
            form: ~np.isin(np.arange(len(damaged)), form._wiring(sensors).rows) for form in forms
        }
        able: list[Method] = [
            form for form, rows in unknown.items() if not (rows & damaged).any() and not rows.all()
        ]
        if able:
            return able
        nearest = min(forms, key=lambda form: unknown[form].sum())
        rows = unknown[nearest] & damaged if damaged.any() else unknown[nearest]
        names = listing(np.array(sensors.names)[rows])
        if self.needs_positions:
            raise InputError(f"{self.model} needs a position for {names}. Give `positions`.")
        raise InputError(
            f"{nearest.name} does not know the channels {names}. It knows "
            f"{listing(nearest._trained_on().ch_names)}. Use the default method, or a model that "
            "was trained with those channels."
        )

    def fit(self, evidence: Evidence) -> Filler:
        wiring, sfreq = self._wiring(evidence.sensors), evidence.sensors.sfreq
        ratio = rate_ratio(sfreq, self.layout.sfreq)
        scales = self._scales(evidence, wiring)[:, None]

        def fill(chunk: Chunk) -> Fill:
            values, std = np.full((2, *chunk.signal.shape), np.nan)
            signal = chunk.signal[wiring.rows]
            if self.bare:
                whole = resample(
                    self._run(resample(signal / scales, ratio), wiring)["mean"], 1 / ratio
                )
                values[wiring.rows] = scales * whole[:, : signal.shape[1]]
            elif np.isfinite(signal).any() and np.isnan(signal).any():
                # The pulse models know a wandering baseline, and only need the offset taken off.
                is_pulse = self.serves == "everybody"
                slow = observed_mean([signal])[:, None] if is_pulse else slow_part(signal, sfreq)
                rest = (signal - slow) / scales
                outputs = self._run(resample(rest, ratio), wiring)
                back = {k: resample(x, 1 / ratio)[:, : rest.shape[1]] for k, x in outputs.items()}
                # What the network misses at a gap's edge lasts for a moment, and would be a step.
                miss = np.nan_to_num(rest - back["mean"])
                joined = back["mean"] + np.asarray(
                    bridge(miss, np.isnan(rest), _JOIN_SECONDS * sfreq)
                )
                # Nothing tells a dead channel's offset and drift, so it gets the others'.
                slow = np.where(np.isnan(slow), np.nanmedian(slow, axis=0), slow)
                values[wiring.rows] = slow + scales * joined
                if self.has_std:
                    # Resampling may overshoot. And a network that never met a loss of every
                    # channel takes it for silence, when the whole typical spread is in doubt.
                    floor = np.where(np.isnan(rest).all(axis=0), 1, np.nanmin(outputs["variance"]))
                    std[wiring.rows] = scales * np.sqrt(np.maximum(back["variance"], floor))
            return Fill(values, std if self.has_std else None)

        return fill

    def _run(self, signal: Signal, wiring: _Wiring) -> dict[str, Signal]:
        def impute(windows: Windows) -> Mapping[str, Any]:
            arrays: Any = (
                np.nan_to_num(windows).astype(np.float32),
                np.isnan(windows),
                np.full(len(windows), wiring.participant, np.int32),
                np.broadcast_to(wiring.positions, (len(windows), *wiring.positions.shape)),
            )
            return self.impute(Batch(*arrays))

        if self._takes_one_channel:
            return {"mean": fill_each_channel(impute, signal, self.layout.window)}
        slotted = np.full((len(wiring.positions), signal.shape[1]), np.nan)
        slotted[wiring.slots] = signal
        wanted = np.isnan(signal).any(axis=0) | self.bare
        outputs = by_windows(impute, slotted, self.layout.window, wanted)
        return {name: values[wiring.slots] for name, values in outputs.items()}

    @property
    def _takes_one_channel(self) -> bool:
        return self.serves == "everybody" and max(self.layout.counts) == 1

    def _trained_on(self) -> Participant:
        return self.layout.participants[
            self.layout.names.index(self.participant or self.layout.names[0])
        ]

    def _wiring(self, sensors: Sensors) -> _Wiring:
        if self.serves == "positions":
            rows = np.flatnonzero(sensors.placed)
            positions = sensors.positions[rows].astype(np.float32)
            return _Wiring(rows, np.arange(len(rows)), np.ones(len(rows)), 0, positions)
        if self._takes_one_channel:
            rows = np.arange(len(sensors.names))
            return _Wiring(rows, 0 * rows, np.ones(len(rows)), 0, np.zeros((1, 3), np.float32))
        who = self._trained_on()
        found = [labels.matches(name, list(sensors.names)) for name in who.ch_names]
        slots = np.flatnonzero([len(rows) == 1 for rows in found])
        return _Wiring(
            np.array([found[slot][0] for slot in slots], int),
            slots,
            np.array(who.scales)[slots],
            self.layout.names.index(who.name),
            np.zeros((max(self.layout.counts), 3), np.float32),
        )

    def _scales(self, evidence: Evidence, wiring: _Wiring) -> Float[np.ndarray, " wired"]:
        """What brings the recording to the size of the training data, whatever its unit."""
        sfreq, is_own = evidence.sensors.sfreq, self.layout.scaling == "own"
        spreads = []
        for excerpt in evidence.excerpts:
            rest = excerpt[wiring.rows] - slow_part(excerpt[wiring.rows], sfreq)
            pieces = max(round(rest.shape[1] / (_SPREAD_SECONDS * sfreq)), 1)
            rest = rest if is_own else resample(rest, rate_ratio(sfreq, self.layout.sfreq))
            spreads += [
                log_spread(piece)[:, None] for piece in np.array_split(rest, pieces, axis=1)
            ]
        typical = np.exp(observed_mean(spreads))
        if is_own:
            return or_median(typical)
        return wiring.scales * np.median(or_median(typical / wiring.scales))
