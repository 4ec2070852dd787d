"""Repair missing and corrupt samples in EEG and other biosignals.

`docs/api.md` lists the public interface. All else is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxfill.core.errors import InputError
from jaxfill.core.version import __version__ as __version__

if TYPE_CHECKING:
    from jaxfill import functional, methods
    from jaxfill.adapters.review import from_annotations, inspect, to_annotations
    from jaxfill.adapters.sklearn import Repairer
    from jaxfill.adapters.stream import Stream
    from jaxfill.core.recording import Recording
    from jaxfill.engine.api import fit, repair
    from jaxfill.engine.fit.model import Model
    from jaxfill.engine.fit.storage import load
    from jaxfill.engine.write.result import Result
    from jaxfill.io import read
    from jaxfill.models.recipe import Recipe
    from jaxfill.report.attention import plot_attention

__all__ = [
    "InputError",
    "Model",
    "Recipe",
    "Recording",
    "Repairer",
    "Result",
    "Stream",
    "fit",
    "from_annotations",
    "functional",
    "inspect",
    "load",
    "methods",
    "plot_attention",
    "read",
    "repair",
    "to_annotations",
]

# Imported on first use, so that `jaxfill --help` does not wait for JAX.
_HOMES = {
    "Model": "jaxfill.engine.fit.model",
    "fit": "jaxfill.engine.api",
    "Recipe": "jaxfill.models.recipe",
    "Recording": "jaxfill.core.recording",
    "Repairer": "jaxfill.adapters.sklearn",
    "Result": "jaxfill.engine.write.result",
    "Stream": "jaxfill.adapters.stream",
    "inspect": "jaxfill.adapters.review",
    "from_annotations": "jaxfill.adapters.review",
    "to_annotations": "jaxfill.adapters.review",
    "load": "jaxfill.engine.fit.storage",
    "plot_attention": "jaxfill.report.attention",
    "read": "jaxfill.io",
    "repair": "jaxfill.engine.api",
}


def __getattr__(name: str) -> Any:
    if name in ("functional", "methods"):
        return importlib.import_module(f"jaxfill.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'jaxfill' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
