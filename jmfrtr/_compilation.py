"""Compile a call once, whatever mix of arrays, functions and settings its arguments hold."""

import functools
import types
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef

_TRACED = (jax.Array, np.ndarray, np.generic, float, complex)


def is_traced(leaf: Any) -> bool:
    """Arrays and Python floats are traced. Python integers may be shapes, so they are not."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, _TRACED)


class _ByIdentity:
    """Makes any object a cache key, which changes when one of its attributes is set."""

    def __init__(self, value: Any) -> None:
        self.value, self.attributes = value, list(getattr(value, "__dict__", {}).values())

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other._identities() == self._identities()

    def _identities(self) -> list[int]:
        return [id(self.value), *map(id, self.attributes)]


def _as_key(leaf: Any) -> Any:
    try:
        hash(leaf)
    except TypeError:
        return _ByIdentity(leaf)
    if type(leaf).__hash__ is object.__hash__:
        return _ByIdentity(leaf)
    return type(leaf), leaf  # 1 and True are equal, but trace differently


class Skeleton(NamedTuple):
    """A pytree without its traced leaves. Hashable."""

    structure: PyTreeDef
    static: tuple[Any, ...]

    def fill(self, arrays: Sequence[Any]) -> Any:
        remaining = iter(arrays)
        return self.structure.unflatten(
            next(remaining) if key is None else key.value if type(key) is _ByIdentity else key[1]
            for key in self.static
        )


def partition(tree: Any) -> tuple[list[Any], Skeleton]:
    leaves, structure = jax.tree.flatten(tree)
    arrays: list[Any] = []
    static: list[Any] = []
    for leaf in leaves:
        if is_traced(leaf):
            arrays.append(leaf)
            static.append(None)
        else:
            static.append(_as_key(leaf))
    return arrays, Skeleton(structure, tuple(static))


def _jit(get_function: Callable[[], Any]) -> Callable[..., Any]:
    def jmfrtr(routine: Callable[..., Any], skeleton: Skeleton, arrays: list[Any]) -> Any:
        function, *arguments = skeleton.fill(arrays)
        return routine(get_function() if function is None else function, *arguments)

    return jax.jit(jmfrtr, static_argnums=(0, 1))


_SHARED = _jit(lambda: None)
_BY_FUNCTION: weakref.WeakKeyDictionary[Any, Callable[..., Any]] = weakref.WeakKeyDictionary()


def compiled(routine: Callable[..., Any], function: Any, *arguments: Any) -> Any:
    """`routine(function, *arguments)` under `jit`.

    The program for a plain function lives only as long as that function, so a loop over lambdas
    does not pile up programs and the data that they close over.
    """
    jitted = _SHARED
    if type(function) in (types.FunctionType, functools.partial):
        if function not in _BY_FUNCTION:
            _BY_FUNCTION[function] = _jit(weakref.ref(function))
        jitted, function = _BY_FUNCTION[function], None
    arrays, skeleton = partition((function, *arguments))
    return jitted(routine, skeleton, arrays)
