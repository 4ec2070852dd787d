"""`jaxfill.Repairer`: repair as a step of a scikit-learn pipeline."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxfill.core.errors import InputError
from jaxfill.engine import inputs
from jaxfill.engine.api import repair
from jaxfill.io.frames import is_frame


class Repairer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fills the gaps of (time, channel), a DataFrame, or (epoch, channel, time).

    The rows of a 2-D input must be in the order of time, so do not shuffle them. The arguments
    are those of `jaxfill.repair`, except that every gap is filled by default.

    Args:
        use_history: Keep what `fit` saw, as the `history` of every `transform`.

    Attributes:
        history_: That recording, or None.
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
    ) -> None:
        self.sfreq, self.kind, self.ch_names, self.positions = sfreq, kind, ch_names, positions
        self.bads, self.method, self.estimate, self.detect = bads, method, estimate, detect
        self.max_gap, self.seed, self.use_history = max_gap, seed, use_history

    def fit(self, X: Any, y: Any = None) -> Self:
        signals = self._time_last(X, reset=True)
        self.history_ = signals.copy() if self.use_history else None
        return self

    def transform(self, X: Any) -> Any:
        check_is_fitted(self)
        return self._repaired(self._time_last(X, reset=False), self.history_)

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """A recording is no history of itself, so this differs a little from `fit`, `transform`."""
        return self.fit(X)._repaired(self._time_last(X, reset=False), None)

    def _time_last(self, X: Any, reset: bool) -> Any:
        if not is_frame(X):
            X = np.asanyarray(X)
            if X.ndim not in (2, 3):
                raise InputError(
                    f"X has shape {X.shape}. Pass (time, channel) or (epoch, channel, time)."
                )
        validate_data(self, X, reset=reset, skip_check_array=True)
        return X.T if X.ndim == 2 and not is_frame(X) else X

    def _repaired(self, signals: Any, history: Any) -> Any:
        options = self.get_params(deep=False)
        del options["use_history"]
        if history is not None and np.size(self.bads):
            # The bad channels were bad in `fit` too, so they are marked as gaps there.
            history = inputs.prepare(
                history, self.sfreq, self.kind, self.ch_names, None, None, self.bads
            )
        result = repair(signals, history=history, **options)
        channels = result.summary["channels"]
        for reason in dict.fromkeys(span["reason"] for c in channels for span in c["left"]):
            warnings.warn(f"A gap was not filled: {reason}.", stacklevel=3)
        return result.data.T if signals.ndim == 2 and not is_frame(signals) else result.data

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = True
        return tags
