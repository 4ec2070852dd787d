"""What the engine hands to a method, and what it gets back.

A method sees channels of one kind and one rate. `fit` turns a sample of the recording into
parameters, and `fill` is a pure function of those. The engine passes float64 signals with NaN in
every gap, so what a gap held cannot reach a method.
"""

import abc
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfill.core import threads
from jaxfill.core.holdout import GapShape
from jaxfill.core.labels import NEURAL_KINDS
from jaxfill.methods import surprise
from jaxfill.methods.calibration import Calibration
from jaxfill.methods.surprise import Expectation
from jaxfill.numerics.pytrees import pytree, static
from jaxfill.numerics.signals import Signal, observed_mean

Missing = Bool[np.ndarray, "channel time"]
KRIGING = "kriging"  # what a summary calls the fill of a heart signal in which no beat repeats


@pytree("sensors")
class Sensors:
    kind: str = static()
    sfreq: float = static()
    names: tuple[str, ...] = static()
    positions: Float[np.ndarray, "channel 3"]  # NaN where unknown
    head_origin: tuple[float, float, float] | None = static(default=None)
    # The anode and the cathode of each derivation, and NaN for the other channels.
    poles: Float[np.ndarray, "channel 2 3"] | None = None
    # Of MEG and fNIRS, in place of positions: what each picks up of each source. Zero if unknown.
    fields: Float[np.ndarray, "channel family source"] | None = None

    @property
    def placed(self) -> np.ndarray:
        return np.isfinite(self.positions).all(axis=1)

    @property
    def places(self) -> Float[np.ndarray, "channel 3"]:
        """The positions, with that of a derivation midway between its poles."""
        if self.poles is None:
            return self.positions
        return np.where(np.isnan(middles := self.poles.mean(axis=1)), self.positions, middles)

    @property
    def located(self) -> np.ndarray:
        if self.fields is not None:
            return np.asarray(self.fields.any(axis=(1, 2)))
        return np.isfinite(self.places).all(axis=1)


@dataclass(frozen=True)
class Evidence:
    """A bounded sample of one or more recordings, from which a method learns."""

    sensors: Sensors
    excerpts: Sequence[np.ndarray]  # each (channel, time), continuous, with NaN in the gaps
    history: Sequence[np.ndarray] = ()  # the same; all NaN for a channel that it lacks
    gap_shapes: Sequence[GapShape] = ()
    seed: int = 0
    cohort: Sequence[Any] = ()  # other people, as `Method.describe` gives them
    expectation: Expectation | None = None  # of the calm stretches, once it has been screened

    @property
    def remembered(self) -> Bool[np.ndarray, " channel"]:
        """The channels that the history has."""
        if not self.history:
            return np.zeros(len(self.sensors.names), bool)
        return np.isfinite(observed_mean(self.history))


class Companion(NamedTuple):
    """Channels of another kind, over the same time as the signal that is to be filled."""

    kind: str
    sfreq: float
    signal: np.ndarray  # (channel, time), at its own rate


class Boundary(NamedTuple):
    """What lies past the ends of a signal, for the gaps that run on there. NaN for the others.

    Each is the value, at the first and at the last sample, of a straight line across the whole gap.
    """

    line: Float[np.ndarray, "*epoch channel 2"]  # between the samples at the gap's edges
    level: Float[np.ndarray, "*epoch channel 2"]  # between the mean levels beside the gap


@dataclass(frozen=True)
class Request:
    """Which fill is wanted, and where in its recording the signal lies. A method may ignore it."""

    estimate: str = "mean"  # or "mode", or "sample" for a draw
    seed: int = 0  # of a draw
    start: int = 0  # the first sample's place, so that overlapping chunks draw the same noise
    wanted: Bool[np.ndarray, " time"] | None = None  # a fill anywhere else is thrown away
    boundary: Boundary | None = None
    companions: Sequence[Companion] = ()
    min_confidence: float = 0.0
    is_one_of_many: bool = False  # a draw whose spread among others is to show the uncertainty
    epochs: int = 1  # of one length, laid end to end. Each is filled as if it came alone.


@dataclass(frozen=True)
class Fill:
    """Estimates and their standard deviations, NaN where there is none. Only the gaps are read."""

    values: Signal
    std: Signal | None = None  # of the mean's error
    mean: Signal | None = None  # if `values` are a draw that lies about one `std` from it


@dataclass(frozen=True, kw_only=True)
class HeartFill(Fill):
    """The fill of an ECG or a PPG, with the beats that it holds."""

    beats: Float[np.ndarray, "beat 3"]  # its sample, its confidence, and 1 for another shape
    kriged: Missing  # where no repeating beat was found, so that the fill has none
    # Under the request's `min_confidence`: zero, or the key in `trust.WHY_LEFT` of what is left.
    left: Int[np.ndarray, "channel time"] | None = None
    # The squared distance from the mean fill, over the channel's variance. It adds to the error.
    excess: Signal | None = None


class ScalePrior(NamedTuple):
    """What is known, before the self-check, of the factor that makes a method's error bars hold."""

    factor: float = 1.0
    weight: float = 1.0  # in held-out gaps
    # For channels that were never observed: how far the logit of one's true trust may lie from
    # what its fill and its std say, as a standard deviation.
    spreads: Float[np.ndarray, " channel"] | None = None


class Method(abc.ABC):
    """A way to fill gaps. It holds options only; what it learns is in its parameters."""

    name: str
    needs_positions: bool = False
    has_std: bool = False
    can_sample: bool = False
    uses_companions: bool = False
    uses_cohort: bool = False
    rates_beats: bool = False  # it gives a `HeartFill`, and leaves gaps under `min_confidence`
    takes_epochs: bool = False  # it heeds `Request.epochs`, which saves many small calls
    is_gil_bound: bool = False  # its fill gains little from threads, and much from processes
    # The engine gives `fill` this much signal on each side of the gaps, where there is so much.
    context_seconds: float = 6.0
    # It widens a chunk to the first length, and cuts one that would be longer than the second.
    chunk_seconds: tuple[float, float] = (180.0, math.inf)

    def variants(self, sensors: Sensors, damaged: Bool[np.ndarray, " channel"]) -> list["Method"]:
        """The forms of it that serve these channels, of which the engine takes the best.

        Raises:
            InputError: If none does.
        """
        return [self]

    def stand_ins(self, sensors: Sensors, dead: Bool[np.ndarray, " channel"]) -> list[int] | None:
        """The good channels that the self-check should treat as dead. None if any will do."""
        return None

    def scale_prior(self, damage: str, evidence: Evidence) -> ScalePrior:
        return ScalePrior()

    def needs_cohort(self, excerpts: Sequence[np.ndarray]) -> bool:
        """Whether other people could tell something that these excerpts lack."""
        return False

    def describe(self, evidence: Evidence) -> Any:
        """What is kept of a person for a cohort. None if the evidence is too little."""
        return None

    def cohort_note(self, params: Any) -> str:
        """How much of the fill a cohort made."""
        return ""

    def expectation(self, params: Any) -> Expectation | None:
        """By which detection tells what is surprising. With None, it learns from each block."""
        return None

    def calibrated(self, params: Any, calibration: Calibration) -> Any:
        """The parameters as the method's function in `jaxfill.functional` takes them."""
        return params

    def screen(self, evidence: Evidence) -> Evidence:
        """With NaN for what must teach a fit nothing: in EEG, glitches and artifacts."""
        if evidence.sensors.kind not in NEURAL_KINDS:
            return evidence
        excerpts, expectation = surprise.screened(evidence.excerpts, evidence.sensors.sfreq)
        history = surprise.screened(evidence.history, evidence.sensors.sfreq)[0]
        return replace(evidence, excerpts=excerpts, history=history, expectation=expectation)

    def fit_with_held_out(self, evidence: Evidence, held_out: Evidence) -> tuple[Any, Any]:
        """The parameters for the repair, and others that know nothing of what `held_out` lacks."""
        params, held_out_params = threads.in_order(self.fit, [evidence, held_out])
        return params, held_out_params

    @abc.abstractmethod
    def fit(self, evidence: Evidence) -> Any:
        """The parameters: a pytree of arrays, from dicts, tuples and `pytrees.pytree` classes."""

    @abc.abstractmethod
    def fill(
        self, params: Any, signal: Signal, missing: Missing, request: Request = Request()
    ) -> Fill:
        """Estimates for the `missing` samples, which may be in any channel and hold anything."""

    def fill_each(
        self, params: Any, signal: Signal, missing: Missing, requests: Sequence[Request]
    ) -> Iterator[Fill]:
        """For requests that differ only in their seeds and estimates. They may share work."""
        return (self.fill(params, signal, missing, request) for request in requests)
