"""TFDS builders. They need no TensorFlow, and share one kind of example (`docs/datasets.md`)."""

import importlib
from typing import TYPE_CHECKING

from jaxfill.core.errors import require_choice

if TYPE_CHECKING:
    from jaxfill.data_pipelines.builder import WindowBuilder

__all__ = ["builder_class"]

_BUILDERS = {
    "ajile12": "Ajile12",
    "mimic": "Mimic",
    "ptbxl": "Ptbxl",
    "pulseimpute": "Pulseimpute",
    "recordings": "Recordings",
}


def builder_class(name: str) -> "type[WindowBuilder]":
    """The TFDS builder of a data set, such as "ajile12"."""
    require_choice("data set", name, _BUILDERS)
    return getattr(importlib.import_module(f"{__name__}.{name}"), _BUILDERS[name])
