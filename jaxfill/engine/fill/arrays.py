"""Run a method on plain signals without the self-check, as the papers' protocols need it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxfill.core import spans
from jaxfill.engine.fill import chunks
from jaxfill.engine.fit import fitting
from jaxfill.engine.fit.evidence import gap_shapes
from jaxfill.engine.read.group import Group
from jaxfill.methods.base import Evidence, Method, Request


def repair_arrays(
    method: Method, evidence: Evidence, signals: Sequence[np.ndarray], estimate: str = "mean"
) -> list[np.ndarray]:
    """The signals with their NaN filled by one fit to `evidence`. What is left stays NaN."""
    group = Group.of_arrays(evidence.sensors, signals)
    shapes = gap_shapes(group, spans.as_spans(), np.random.default_rng(evidence.seed))[0]
    model = fitting.unchecked(method, replace(evidence, gap_shapes=shapes))
    (values,), _ = chunks.fill_in_memory(model, group, [Request(estimate, evidence.seed)])
    fills = np.split(values, group.segments[1:, 0], axis=1)
    return [np.where(np.isnan(x), fill, x) for x, fill in zip(signals, fills, strict=True)]
