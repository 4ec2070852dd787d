"""The methods that need no training. Those without options are asked for by name."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxfill.methods.optspace import OptSpace, optspace_denoise

__all__ = ["OptSpace", "optspace_denoise"]


def __getattr__(name: str) -> Any:
    """OptSpace imports JAX, which the default repair does without."""
    if name in __all__:
        return getattr(importlib.import_module("jaxfill.methods.optspace"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
