"""An import hook that checks jaxtyping's annotations, with beartype, whenever a function is called.

It checks the shapes and dtypes of arguments and results, and leaves plain annotations to mypy.
jaxtyping's own hook would wrap every function, also the parsers' that run for each cell of a table.
JAXFILL_CHECK_SHAPES=0 turns it off.

- An axis has one size throughout a call.
- The arrays in a list or a dict may differ in size, so only their rank and dtype are checked.
- A NumPy array may stand for a JAX array, as it may in JAX itself, but not the other way round.
- The fields of a dataclass are not checked, because JAX builds pytrees with other leaves too.
- In each test only the first calls of a function are checked, since some loops make a million.
"""

import ast
import functools
import inspect
import operator
import re
import sys
import types
import typing
from collections import Counter
from collections.abc import Mapping, Sequence
from importlib.machinery import PathFinder, SourceFileLoader

import jax
import numpy as np
from beartype import beartype
from jaxtyping import AbstractArray, jaxtyped

CHECKED_CALLS = 100
calls = Counter()  # by function, since the test began

_DECORATOR = "__check_shapes__"


def install(package):
    """Modules of `package` that are imported from now on are checked."""

    class Finder:
        @staticmethod
        def find_spec(name, path=None, target=None):
            spec = PathFinder.find_spec(name, path) if name.startswith(f"{package}.") else None
            if spec and isinstance(spec.loader, SourceFileLoader):
                spec.loader = _Loader(name, spec.origin)
            return spec

    sys.meta_path.insert(0, Finder)


class _Loader(SourceFileLoader):
    def get_code(self, name):
        # This bypasses the bytecode cache, which must never hold the altered code.
        tree = ast.parse(self.get_data(self.path), self.path)
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef) and node.returns:
                decorator = ast.copy_location(ast.Name(_DECORATOR, ast.Load()), node)
                node.decorator_list.append(decorator)
        return compile(tree, self.path, "exec", dont_inherit=True)

    def exec_module(self, module):
        setattr(module, _DECORATOR, checked)
        super().exec_module(module)


def checked(function):
    """The function itself, if its annotations state no shape."""
    hints = {name: _of_arrays(hint) for name, hint in function.__annotations__.items()}
    if all(hint is object for hint in hints.values()):
        return function
    # Building a checker takes a millisecond, and a run calls only some of the functions.
    checker = functools.cache(lambda: _checker(function, hints))
    name = f"{function.__module__}.{function.__qualname__}"

    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        __tracebackhide__ = True
        calls[name] += 1
        return (checker() if calls[name] <= CHECKED_CALLS else function)(*args, **kwargs)

    return wrapper


def _checker(function, hints):
    @functools.wraps(function)
    def call(*args, **kwargs):
        __tracebackhide__ = True
        return function(*args, **kwargs)

    signature = inspect.signature(function)
    call.__signature__ = signature.replace(
        parameters=[
            parameter.replace(annotation=hints.get(name, object))
            for name, parameter in signature.parameters.items()
        ],
        return_annotation=hints["return"],
    )
    return jaxtyped(call, typechecker=beartype)


def _of_arrays(hint, sized=True):
    """What a hint says of arrays, or `object` if it says nothing."""
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if origin is None and isinstance(hint, type) and issubclass(hint, AbstractArray):
        return _array(hint, sized)
    if origin in (typing.Union, types.UnionType):
        kept = [_of_arrays(part, sized) for part in parts]
        if any(each is not object for each in kept):
            whole = (_class_of(p) if k is object else k for p, k in zip(parts, kept, strict=True))
            return functools.reduce(operator.or_, whole)
    elif origin is tuple and ... not in parts:
        kept = [_of_arrays(part, sized) for part in parts]
        if any(each is not object for each in kept):
            return tuple[*kept]
    elif origin in (tuple, list, Sequence):
        if (item := _of_arrays(parts[0], sized=False)) is not object:
            return Sequence[item] | np.ndarray
    elif origin in (dict, Mapping) and (item := _of_arrays(parts[1], sized=False)) is not object:
        return Mapping[object, item]
    return object


def _class_of(hint):
    origin = typing.get_origin(hint) or hint
    return origin if isinstance(origin, type) and origin is not typing.Any else object


@functools.cache
def _array(hint, sized):
    axes = hint.dim_str
    if not sized:
        axes = " ".join(
            axis if axis.isdigit() else "..." if re.match(r"#?\*|\.\.\.", axis) else "_"
            for axis in axes.split()
        )
    return hint.dtype[typing.Any if hint.array_type is jax.Array else hint.array_type, axes]
