"""A trained network as a method."""

import functools
import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, UInt8

from jaxfill.core.corpus import Layout, Participant
from jaxfill.core.errors import InputError, listing, require_choice
from jaxfill.core.labels import HEART_KINDS
from jaxfill.io import exported
from jaxfill.methods.base import Evidence, Fill, Method, Missing, Request, Sensors
from jaxfill.models.batch import Batch
from jaxfill.models.network import Network
from jaxfill.models.opening import network_of, rebuilt
from jaxfill.models.program import Program
from jaxfill.models.recipe import Recipe
from jaxfill.models.table import traits_of
from jaxfill.models.wiring import Wiring, batch_of, by_name, by_position, divisors, one_by_one
from jaxfill.numerics.drift import slow_part
from jaxfill.numerics.edges import bridge
from jaxfill.numerics.pytrees import pytree, static, storable
from jaxfill.numerics.resampling import rate_ratio, resample
from jaxfill.numerics.signals import Signal, observed_mean
from jaxfill.numerics.windows import blend

_JOIN_SECONDS = 0.03  # for which the error at the edge of a gap is carried into it


@pytree("network params")
class _Params:
    weights: Mapping[str, Any]
    wiring: Wiring
    scales: Float[np.ndarray, "wired 1"]  # bring the recording to the size of the training data
    sfreq: float = static()


@functools.lru_cache(maxsize=8)
def _compiled(
    config: str, layout: Layout, program: bytes, recipe: Recipe | None
) -> tuple[Network | Program, Callable[[Mapping[str, Any], Batch], Mapping[str, Any]]]:
    """Shared by the forms of one export, so that they compile once."""
    network = rebuilt(json.loads(config), layout, program, recipe)
    return network, jax.jit(network.impute)


@dataclass(eq=False)
class Learned(Method):
    """Resamples and scales a signal for the network, and runs that on overlapping windows.

    A `bare` one gives the network's own output, at observed samples too, as the papers score it.
    Its signal must then be prepared as the training data were.
    """

    config: str  # the model's part of the config, as JSON
    layout: Layout = field(repr=False)
    weights: Mapping[str, Any] = field(repr=False)
    participant: str | None = None
    bare: bool = False
    files: tuple[Path, ...] = static(default=(), repr=False, stored=False)  # that it came from
    # A user's own model runs by the bytes of its program, unless she has given its recipe.
    program: UInt8[np.ndarray, " byte"] | None = field(default=None, repr=False)
    recipe: Recipe | None = static(default=None, repr=False, stored=False)
    # Runs the network in place of `impute`, on any number of windows.
    batched: Callable[[Batch], Any] | None = static(default=None, repr=False, stored=False)

    def __post_init__(self) -> None:
        model = json.loads(self.config)
        self.model: str = model["name"]
        self.serves, self.has_std, _ = traits_of(model)
        is_personal = self.serves == "each" and self.participant
        self.name = f"{self.model}:{self.participant}" if is_personal else self.model
        self.needs_positions = self.serves == "positions"

    @classmethod
    def from_export(
        cls,
        folder: str | os.PathLike[str],
        participant: str | None = None,
        recipe: Recipe | None = None,
    ) -> "Learned":
        export = exported.read(folder)
        if network_of(export, folder, recipe).traits.classifies:
            raise InputError(
                f"{folder} holds a classifier, which repairs nothing. Name another model."
            )
        if participant is not None:
            require_choice("participant", participant, export.layout.names)
        return cls(
            json.dumps(export.config["model"]),
            export.layout,
            jax.device_put(export.weights),
            participant,
            files=exported.files(folder),
            program=np.frombuffer(export.program, np.uint8) if export.program else None,
            recipe=recipe,
        )

    @property
    def network(self) -> Network | Program:
        return self._opened()[0]

    def impute(self, batch: Batch) -> Mapping[str, Any]:
        return self._opened()[1](self.weights, batch)

    def _opened(self) -> tuple[Network | Program, Callable[..., Mapping[str, Any]]]:
        program = b"" if self.program is None else self.program.tobytes()
        return _compiled(self.config, self.layout, program, self.recipe)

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
        known = self.layout.participants[nearest._participant_index].ch_names
        raise InputError(
            f"{nearest.name} does not know the channels {names}. It knows "
            f"{listing(known)}. Use the default method, or a model that "
            "was trained with those channels."
        )

    def fit(self, evidence: Evidence) -> _Params:
        wiring = self._wiring(evidence.sensors)
        scales = divisors(evidence, wiring, self.layout)[:, None]
        return _Params(self.weights, wiring, scales, evidence.sensors.sfreq)

    def fill(
        self, params: _Params, signal: Signal, missing: Missing, request: Request = Request()
    ) -> Fill:
        rows, scales, sfreq = params.wiring.rows, params.scales, params.sfreq
        ratio = rate_ratio(sfreq, self.layout.sfreq)
        values, std = np.full((2, *signal.shape), np.nan)
        signal = np.where(missing, np.nan, signal)[rows]
        if self.bare:
            whole = resample(self._run(params, resample(signal / scales, ratio))["mean"], 1 / ratio)
            values[rows] = scales * whole[:, : signal.shape[1]]
        elif np.isfinite(signal).any() and np.isnan(signal).any():
            # The pulse models know a wandering baseline, and only need the offset taken off.
            is_pulse = self.serves == "everybody" and self.layout.kind in HEART_KINDS
            slow = observed_mean([signal])[:, None] if is_pulse else slow_part(signal, sfreq)
            rest = (signal - slow) / scales
            outputs = self._run(params, resample(rest, ratio))
            back = {k: resample(x, 1 / ratio)[:, : rest.shape[1]] for k, x in outputs.items()}
            # The network's error at a gap's edge would be a step, so it is faded into the gap.
            miss = np.nan_to_num(rest - back["mean"])
            fade = bridge(*jax.device_put((miss, np.isnan(rest))), _JOIN_SECONDS * sfreq)
            joined = back["mean"] + np.asarray(fade)
            # Nothing tells a dead channel's offset and drift, so it gets the others'.
            slow = np.where(np.isnan(slow), np.nanmedian(slow, axis=0), slow)
            values[rows] = slow + scales * joined
            if self.has_std:
                # Resampling may overshoot. And a network that never met a loss of every channel
                # takes it for silence, when all of the typical spread is uncertain.
                least = np.fmin.reduce(outputs["variance"], axis=None)
                floor = np.where(
                    np.isnan(rest).all(axis=0) & (not self._takes_one_channel), 1, least
                )
                std[rows] = scales * np.sqrt(np.maximum(back["variance"], floor))
        return Fill(values, std if self.has_std else None)

    def _run(self, params: _Params, signal: Signal) -> dict[str, Signal]:
        wiring, compiled = params.wiring, self._opened()[1]

        def impute(windows: Float[np.ndarray, "window channel time"]) -> Mapping[str, Any]:
            batch = batch_of(windows, wiring.participant, wiring.positions)
            if self.batched:
                return dict(self.batched(batch))
            return compiled(params.weights, jax.device_put(batch))

        def blended(rows: Signal, wanted: Bool[np.ndarray, " time"]) -> Any:
            return blend(impute, rows, self.layout.window, wanted, in_one_call=bool(self.batched))

        if self._takes_one_channel:
            names, missing = ("mean", "variance")[: 1 + self.has_std], np.isnan(signal)
            each = {name: np.full(signal.shape, np.nan) for name in names}
            for row in np.flatnonzero(missing.any(axis=1) & ~missing.all(axis=1)):
                outputs = blended(signal[row, None], missing[row])
                for name in names:
                    each[name][row] = outputs[name][0]
            return each
        slotted = np.full((len(wiring.positions), signal.shape[1]), np.nan)
        slotted[wiring.slots] = signal
        wanted = np.isnan(signal).any(axis=0) | self.bare
        outputs = blended(slotted, wanted)
        return {name: values[wiring.slots] for name, values in outputs.items()}

    @property
    def _takes_one_channel(self) -> bool:
        return self.serves == "everybody" and max(self.layout.counts) == 1

    @property
    def _participant_index(self) -> int:
        return self.layout.names.index(self.participant) if self.participant else 0

    def _wiring(self, sensors: Sensors) -> Wiring:
        if self.serves == "positions":
            return by_position(sensors)
        if self._takes_one_channel:
            return one_by_one(sensors)
        return by_name(sensors, self.layout, self._participant_index)


storable("method network", Learned)
storable("network layout", Layout)
storable("network participant", Participant)
