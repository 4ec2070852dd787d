"""A fitted model: what a method learned from a recording, and how well that did when checked."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxfill.core import paths
from jaxfill.core.errors import InputError
from jaxfill.core.version import __version__
from jaxfill.engine.fit.misfit import Correlations
from jaxfill.io import fitted
from jaxfill.methods.base import Method, Sensors
from jaxfill.methods.calibration import Calibration
from jaxfill.numerics.pytrees import pytree, static


@pytree("check")
class Check:
    """How one kind of damage was repaired. Errors are squared, over the channel's variance."""

    damage: str = static()
    gaps: int = static()
    samples: int = static()
    errors: dict[str, float]  # by method, averaged over channels
    rival: str | None = static()  # the method that did clearly better, if any
    used: str = static()
    channel_errors: Float[np.ndarray, " channel"]  # of the method used; NaN where not tried
    coverage: float | None  # of the 90% interval, before calibration
    std_scales: Float[np.ndarray, " channel"] | None
    spreads: Float[np.ndarray, " channel"] | None = None  # as in `ScalePrior`
    # By method and estimate: the mean absolute and the mean error of band power, in dB.
    band_power: dict[str, dict[str, float]] | None = None

    @property
    def errors_by_channel(self) -> Float[np.ndarray, " channel"]:
        """Its own, or that of all if the check hid none of its samples."""
        return np.nan_to_num(self.channel_errors, nan=self.errors[self.used])


@pytree("group model")
class GroupModel:
    """The fitted method of the channels of one kind and one rate."""

    method: Method = static()
    sensors: Sensors
    dead: Bool[np.ndarray, " channel"]  # the channels of which the fit saw no sample
    params: Any
    # These methods fill, in turn, whatever `method` leaves.
    substitutes: tuple[str, ...] = static()
    fallback_params: Mapping[str, Any]  # of those, and of the rivals in `checks`
    checks: tuple[Check, ...] = ()
    correlations: Correlations | None = None  # by which an unlike recording is noticed
    people: tuple[Any, ...] | None = None  # one for each recording, to serve as a cohort

    @property
    def calibration(self) -> Calibration:
        scales = {c.damage: c.std_scales for c in self.checks if c.std_scales is not None}
        return Calibration(scales, self.dead)

    def without_rivals(self) -> "GroupModel":
        """For a draw, which no rival can make."""
        return replace(self, checks=tuple(c for c in self.checks if c.used == self.method.name))


@pytree("model")
class Model:
    """What `jaxfill.fit` learned, with its calibration. Pass it to `repair` as the `method`.

    It is a pytree of arrays, and can be pickled. The constructor is not public.

    Attributes:
        ch_names: The channels that it was fitted on, those that pass through included.
        notes: What the fit wants the user to know.
    """

    groups: tuple[GroupModel, ...]
    ch_names: tuple[str, ...] = static()
    kinds: tuple[str, ...] = static()
    references: tuple[str, ...] = static(default=())  # electrodes that are stored as zeros
    notes: tuple[str, ...] = static(default=())
    files: tuple[Path, ...] = static(default=(), stored=False)  # which no output may replace

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Writes a folder, whole or not at all, that `jaxfill.load` opens."""
        groups = [
            {
                "method": group.method.name,
                "kind": group.sensors.kind,
                "sfreq": group.sensors.sfreq,
                "ch_names": group.sensors.names,
            }
            for group in self.groups
        ]
        description = {"jaxfill": __version__, "groups": groups}
        fitted.write(paths.local(folder), self, description, overwrite)

    @property
    def params(self) -> Any:
        """The method's parameters, for `jaxfill.functional`. The signals must be of one kind."""
        if len(self.groups) > 1:
            raise InputError(
                f"The model has several parts ({self}). Fit one kind of channel alone."
            )
        group = self.groups[0].without_rivals()
        return group.method.calibrated(group.params, group.calibration)

    def __str__(self) -> str:
        return "; ".join(
            f"{group.method.name} for {len(group.sensors.names)} {group.sensors.kind} channels at "
            f"{group.sensors.sfreq:g} Hz"
            for group in self.groups
        )

    def __repr__(self) -> str:
        return f"<Model: {self}>"
