"""`jaxfill.Repairer`: repair as a step of a scikit-learn pipeline."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxfill.core.errors import InputError
from jaxfill.engine import plan
from jaxfill.engine.api import fit, repair
from jaxfill.engine.fit.model import Model
from jaxfill.engine.read import inputs
from jaxfill.io.frames import is_frame

_ONLY_FOR_TRANSFORM = ("estimate", "max_gap", "keep", "min_confidence")
# A pipeline shows no summary, so these notes become warnings.
_WARNED_OF = ("misfit", "refitted", "poor_fill", "poor_beats")


class Repairer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fills the gaps of (time, channel), a DataFrame, or (epoch, channel, time).

    The rows of a 2-D input must be in the order of time, so do not shuffle them. The arguments
    are those of `jaxfill.repair`, except that by default every gap is filled, and EEG with
    its mean.

    Args:
        use_history: Fit a model in `fit`, and apply it in every `transform`. If False, each
            `transform` fits to its own input.

    Attributes:
        model_: That model, or None.
    """

    def __init__(
        self,
        sfreq: float | None = None,
        *,
        kind: inputs.Kind = None,
        ch_names: Sequence[str] | None = None,
        positions: Any = None,
        bads: str | Sequence[str] = (),
        method: Any = "auto",
        estimate: str | None = None,
        detect: str = "obvious",
        max_gap: float | None = math.inf,
        seed: int = 0,
        use_history: bool = True,
        n_jobs: int | None = None,
        keep: str | Sequence[str] = (),
        min_confidence: float | None = None,
    ) -> None:
        self.keep, self.min_confidence = keep, min_confidence
        self.sfreq, self.kind, self.ch_names, self.positions = sfreq, kind, ch_names, positions
        self.bads, self.method, self.estimate, self.detect = bads, method, estimate, detect
        self.max_gap, self.seed, self.use_history, self.n_jobs = max_gap, seed, use_history, n_jobs

    def fit(self, X: Any, y: Any = None) -> Self:
        signals, method = self._time_last(X, reset=True), plan.opened(self.method)
        plan.make_plans(method, self.estimate, self.detect, self.max_gap, self.seed)
        self.model_ = method if isinstance(method, Model) else None
        if self.use_history and self.model_ is None:
            self.model_ = fit(signals, **self._options(method, without=_ONLY_FOR_TRANSFORM))
        return self

    def transform(self, X: Any) -> Any:
        check_is_fitted(self)
        signals = self._time_last(X, reset=False)
        options = self._options(self.model_ or self.method)
        # For EEG, the mode is the mean.
        options |= {"estimate": self.estimate or "mode", "min_confidence": self.min_confidence or 0}
        result = repair(signals, **options)
        channels = result.summary["channels"]
        for reason in dict.fromkeys(span["reason"] for c in channels for span in c["left"]):
            warnings.warn(f"A gap was not filled: {reason}.", stacklevel=3)
        for note in result.summary["coded_notes"]:
            if note["code"] in _WARNED_OF:
                warnings.warn(note["text"], stacklevel=3)
        return result.data.T if signals.ndim == 2 and not is_frame(signals) else result.data

    def _options(self, method: plan.Choice, without: Sequence[str] = ()) -> dict[str, Any]:
        options = self.get_params(deep=False) | {"method": method}
        return {k: v for k, v in options.items() if k not in ("use_history", *without)}

    def _time_last(self, X: Any, reset: bool) -> Any:
        if is_frame(X):  # its columns of text and of times pass through
            validate_data(self, X, reset=reset, skip_check_array=True)
            return X
        if np.ma.isMaskedArray(X):
            X = np.ma.filled(X.astype(np.result_type(X.dtype, np.float32)), np.nan)
        checks = {"ensure_all_finite": False, "allow_nd": True, "ensure_min_samples": 1}
        X = validate_data(self, X, reset=reset, dtype=(np.float64, np.float32), **checks)
        if X.ndim > 3:
            raise InputError(
                f"X has shape {X.shape}. Pass (time, channel) or (epoch, channel, time)."
            )
        if reset and X.ndim == 2 and len(X) < 2:
            raise InputError("X has 1 sample. Put time along its rows.")
        return X.T if X.ndim == 2 else X

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
