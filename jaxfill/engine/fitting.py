"""Fit a method to evidence, together with the simpler methods that may have to stand in for it."""

import threading
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxfill.engine.model import GroupModel
from jaxfill.methods import table
from jaxfill.methods.base import Evidence, Method
from jaxfill.methods.gaussian.surprise import Expectation
from jaxfill.numerics.signals import observed_mean


def fit_group(method: Method, evidence: Evidence, expectation: Expectation | None) -> GroupModel:
    """The model, not yet calibrated."""
    sensors = evidence.sensors
    # A method with error bars leaves only what is beyond repair, and a substitute would have none.
    substitutes = [] if method.has_std else table.substitutes(sensors)
    return GroupModel(
        method,
        sensors,
        np.isnan(observed_mean(evidence.excerpts)),
        method.fit(evidence),
        tuple(each.name for each in substitutes),
        _FittedOnDemand([*substitutes, *table.rivals(sensors)], evidence),
        expectation=expectation if method.is_robust else None,
    )


class _FittedOnDemand(Mapping[str, Any]):
    """Parameters by the method's name. Most repairs need no fallback, and need not fit one."""

    def __init__(self, methods: Sequence[Method], evidence: Evidence) -> None:
        self._methods, self._evidence = {method.name: method for method in methods}, evidence
        self._params: dict[str, Any] = {}
        self._lock = threading.Lock()

    def __getitem__(self, name: str) -> Any:
        with self._lock:
            if name not in self._params:
                self._params[name] = self._methods[name].fit(self._evidence)
            return self._params[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._methods)

    def __len__(self) -> int:
        return len(self._methods)
