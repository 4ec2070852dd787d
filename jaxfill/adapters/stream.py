"""`jaxfill.Stream`: a fitted model, applied to samples as they arrive."""

from typing import Any

import numpy as np

from jaxfill.adapters.stream_step import Output, Step
from jaxfill.core import labels
from jaxfill.core.errors import InputError, listing
from jaxfill.engine import plan
from jaxfill.engine.fit.model import Model
from jaxfill.methods.gaussian import Gaussian

# Python's time for a piece grows with the rate. Compiling takes some seconds, and halves it.
_COMPILED_ABOVE_HZ = 200.0


class Stream:
    """Finds and fills the gaps of a live recording, piece by piece, in constant memory.

    Args:
        model: From `jaxfill.fit`, or its folder.
        detect: "marked" fills only NaN. "obvious" adds flat, held and railed stretches, and
            "artifacts" also glitches and channels that are noisy on their own.
        delay: Seconds by which the output lags, in which later samples improve a fill.
        estimate: "mean" has the least squared error, and "sample" is a draw that keeps the
            spectrum. The default is that of `repair`.
        min_confidence: From 0 to 1. A sample whose `trust` would be lower is NaN.
        seed: For draws.

    Attributes:
        ch_names: The rows of a piece, which are those of the model.
        sfreq: The sampling rate in Hz.
        lag: The delay in whole samples, rounded down.

    Raises:
        InputError: If an option is wrong, or the model has a part that cannot be streamed.
    """

    def __init__(
        self,
        model: Any,
        *,
        detect: str = "obvious",
        delay: float = 0.0,
        estimate: str | None = None,
        min_confidence: float = 0,
        seed: int = 0,
    ) -> None:
        model = _streamable(plan.opened(model))
        plans = plan.make_plans(model, estimate, "obvious", None, seed, min_confidence or 0)
        self.ch_names, self._least = model.ch_names, min_confidence or 0
        self.sfreq = model.groups[0].sensors.sfreq
        self._parts = [
            (
                np.array(labels.indices_of(group.sensors.names, model.ch_names)),
                Step(
                    Model((group,), (), ()).params,
                    detect,
                    delay,
                    self.sfreq > _COMPILED_ABOVE_HZ,
                ),
                plans[group.sensors.kind].is_draw,
            )
            for group in model.groups
        ]
        self._references = np.isin(model.ch_names, model.references)
        self._states = [step.start for _, step, _ in self._parts]
        self.lag = self._early = self._parts[0][1].lag
        self._held = np.zeros((len(self.ch_names), self.lag))
        self._random = np.random.default_rng(seed)

    def push(self, piece: Any) -> Output:
        """Takes the next samples, and gives those that are now `delay` seconds old.

        Args:
            piece: (channel, time), of any length, in the unit of the fit and with NaN in its gaps.

        Raises:
            InputError: If it has another shape. The stream stays as it was.
        """
        samples = self._checked(piece)
        self._states, self._held, output = self._advanced(samples)
        self._early = max(self._early - samples.shape[1], 0)
        return output

    def flush(self) -> Output:
        """The samples that the delay still holds back. A later `push` goes on after them."""
        *_, output = self._advanced(np.full(self._held.shape, np.nan))
        self._early = self.lag
        return output

    def _checked(self, piece: Any) -> np.ndarray:
        try:
            samples = np.ma.asarray(piece) if np.ma.isMaskedArray(piece) else np.asarray(piece)
        except ValueError as error:
            raise InputError(f"A piece must be an array of (channel, time): {error}") from error
        if (
            samples.ndim != 2
            or len(samples) != len(self.ch_names)
            or samples.dtype.kind not in "fiu"
        ):
            raise InputError(
                f"A piece must be real numbers of the shape ({len(self.ch_names)}, time), with a "
                f"row for each of {listing(self.ch_names)}, but it is {samples.dtype} of shape "
                f"{samples.shape}. Give NaN for a channel that is lost."
            )
        return np.ma.filled(samples.astype(float), np.nan)

    def _advanced(self, samples: np.ndarray) -> tuple[list[Any], np.ndarray, Output]:
        """The channels that the model does not repair are only delayed."""
        length, states = samples.shape[1], list(self._states)
        data, held = np.split(np.hstack([self._held, samples]), [length], axis=1)
        output = Output(data, np.zeros(data.shape), np.zeros(data.shape, bool), np.ones(data.shape))
        has_draws = any(is_draw for *_, is_draw in self._parts)
        noise = self._random.standard_normal((length * has_draws, len(data))).T
        for at, (rows, step, is_draw) in enumerate(self._parts if length else ()):
            states[at], own = step(states[at], samples[rows], noise[rows] if is_draw else None)
            # A compiled step has rounded the observed samples.
            own = own._replace(data=np.where(own.filled, own.data, data[rows]))
            for whole, part in zip(output, own, strict=True):
                whole[rows] = part
        # The reference is zero, also in a packet that was lost.
        output.filled[self._references] = ~np.isfinite(data[self._references])
        data[self._references] = np.where(
            output.filled[self._references], 0, data[self._references]
        )
        left = output.trust < self._least
        output.data[left], output.std[left], output.filled[left] = np.nan, np.nan, False
        return states, held.copy(), Output(*(each[:, self._early :] for each in output))


def _streamable(model: Any) -> Model:
    if not isinstance(model, Model):
        raise InputError(
            f"A stream needs a model from `jaxfill.fit`, or its folder, not {model!r}."
        )
    for group in model.groups:
        if not isinstance(group.method, Gaussian):
            raise InputError(
                f"A stream serves only the method gaussian, but the model has {group.method.name} "
                f"for the {group.sensors.kind} in {listing(group.sensors.names)}. Fit it with the "
                "default method, and with heart signals as `kind` misc, so that they pass through."
            )
    if len({group.sensors.sfreq for group in model.groups}) != 1:
        raise InputError(f"A stream has one sampling rate, but the model is {model}.")
    return model
