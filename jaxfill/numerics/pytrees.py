"""Frozen dataclasses that JAX takes as pytrees, and that a fitted model can store."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

from jaxfill.core.late import Classes, with_jax

Class = TypeVar("Class", bound=type)

# Stored models hold these tags and their classes' field names, so a change needs a migration.
# A new field needs none if its default is None.
STORABLE = Classes()


def static(stored: bool = True, **options: Any) -> Any:
    """A hashable field that is no leaf: `jax.jit` compiles anew for each of its values."""
    return dataclasses.field(metadata={"static": True, "stored": stored}, **options)


def storable(tag: str, cls: Class) -> Class:
    """Lets a stored model hold instances of a dataclass, or of a class without arguments."""
    STORABLE[tag] = cls
    return cls


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static))
def pytree(tag: str) -> Callable[[Class], Class]:
    """Makes a class a frozen dataclass whose fields are leaves, unless they are `static`."""

    def register(cls: Class) -> Class:
        frozen: Any = dataclasses.dataclass(frozen=True, eq=False)(cls)
        with_jax(lambda jax: jax.tree_util.register_dataclass(frozen))
        return storable(tag, frozen)

    return register
