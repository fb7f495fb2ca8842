"""The structure of a traced problem, which is found once and remembered."""

import collections
import hashlib
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmfrtr._jaxprs import Dense, is_mostly_zero, jacobian_pattern
from jmfrtr._plumbing.fallbacks import fall_back
from jmfrtr._sparse.sparsity import Sparsity, analysed

MAX_STRUCTURES, MAX_DENSE_PROGRAMS = 16, 64  # a structure takes up to two places

_FOUND: collections.OrderedDict[Hashable, Sparsity] = collections.OrderedDict()
_DENSE: collections.OrderedDict[Hashable, Sparsity] = collections.OrderedDict()
_LOCK = threading.Lock()


def sparsity_of(
    function: Callable[..., Any], x: Any, arrays: list[Any], dense: Sparsity, key: Hashable
) -> Sparsity:
    """That of the Jacobian of `function(x, arrays)`, where x gives only the type of a vector.

    `dense` is the answer if it has none, and `key` describes the function. One that has proved
    dense is not looked at again, since reading its data on every call could outlast the solve.
    """
    types = ((jax.typeof(array), _if_known(array) is None) for array in arrays)
    key = key, dense.matrix, x, *types
    if found := _recall(_DENSE, key):
        return found
    try:
        return _structure(function, x, arrays, dense, key)
    except Exception as error:
        if not isinstance(error, Dense):
            fall_back("The search for structure", error)
        return _remember(_DENSE, key, dense, MAX_DENSE_PROGRAMS)


def _structure(
    function: Callable[..., Any], x: Any, arrays: list[Any], dense: Sparsity, key: Hashable
) -> Sparsity:
    known, keys = list(map(_if_known, arrays)), []
    for view in _VIEWS:
        keys.append((key, view, *(_digest(view(array)) for array in known)))
        if found := _recall(_FOUND, keys[-1]):
            return found
    shaping = [array if _shaping(array) is not None else None for array in known]
    pattern, used = jacobian_pattern(function, x, arrays, [[None] * len(known), shaping, known])
    return _remember(_FOUND, keys[used], _analysed(pattern, dense), MAX_STRUCTURES)


def _analysed(pattern: Any, dense: Sparsity) -> Sparsity:
    """Integers that are no indices, such as counts, may change and leave the pattern as it was."""
    pattern.sort_indices()
    key = (
        dense.matrix,
        dense.shape,
        dense.variables,
        _digest(pattern.indptr),
        _digest(pattern.indices),
    )
    return _recall(_FOUND, key) or _remember(_FOUND, key, analysed(pattern, dense), MAX_STRUCTURES)


def _recall(memory: collections.OrderedDict[Hashable, Sparsity], key: Hashable) -> Sparsity | None:
    with _LOCK:
        if key in memory:
            memory.move_to_end(key)
        return memory.get(key)


def _remember(memory: Any, key: Hashable, found: Sparsity, most: int) -> Sparsity:
    with _LOCK:
        memory[key] = found
        while len(memory) > most:
            memory.popitem(last=False)
    return found


def _is_float(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)


def _if_known(array: Any) -> Any:
    is_key = jax.dtypes.issubdtype(jax.typeof(array).dtype, jax.dtypes.extended)
    return None if isinstance(array, jax.core.Tracer) or is_key else array


def _shaping(array: Any) -> np.ndarray | None:
    """What a structure usually rests on: indices, and the zeros of a matrix with little else."""
    if array is None or not (np.ndim(array) == 2 or jnp.result_type(array).kind in "biu"):
        return None
    if not _is_float(array := np.asarray(array)):
        return array
    return array != 0 if is_mostly_zero(array) else None


def _nothing(array: Any) -> None:
    return None


def _everything(array: Any) -> Any:
    return array


# What of the data a structure may rest on, from the least to the most.
_VIEWS: list[Callable[[Any], Any]] = [_nothing, _shaping, _everything]


def _digest(array: Any) -> bytes | None:
    return None if array is None else hashlib.sha1(np.asarray(array).tobytes()).digest()
