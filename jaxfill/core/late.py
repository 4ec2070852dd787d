"""JAX, imported when something first needs it. The default repair never does.

The import takes a quarter of a second and over 100 MB. At run time the types here accept any array,
so that an annotation needs no JAX either.
"""

import functools
import importlib
import pkgutil
from collections import UserDict
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import wrapt

if TYPE_CHECKING:
    import jax
    import jax.numpy as jnp
    from jax import Array
    from jax.typing import ArrayLike
else:

    class _Module:
        def __init__(self, *path: str) -> None:
            self._path = path

        def __getattr__(self, name: str) -> Any:
            # Always by way of the package, or two threads could each wait for the other's import.
            return functools.reduce(getattr, (*self._path, name), importlib.import_module("jax"))

    jax, jnp, Array, ArrayLike = _Module(), _Module("numpy"), Any, Any | float

__all__ = ["Array", "ArrayLike", "Classes", "jax", "jit", "jnp", "with_jax"]


def with_jax(action: Callable[[Any], object]) -> None:
    """Gives the module to `action` as soon as anybody has imported it, which may be now."""
    wrapt.register_post_import_hook(action, "jax")


def jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit`, from the first call on."""
    compiled = functools.cache(lambda: jax.jit(function))
    return functools.wraps(function)(lambda *arguments: compiled()(*arguments))


class Classes(UserDict[str, Any]):
    """One that is given as "module:name" is imported when it is looked up."""

    def __getitem__(self, key: str) -> Any:
        found = self.data[key]
        return pkgutil.resolve_name(found) if isinstance(found, str) else found
