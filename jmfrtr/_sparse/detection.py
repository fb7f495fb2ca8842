"""The structure of a traced problem, which is found once and remembered."""

import collections
import functools
import hashlib
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmfrtr._host.plans import evaluate
from jmfrtr._host.runs import Unsuited
from jmfrtr._plumbing.hints import tracing_for_host
from jmfrtr._sparse.patterns import is_mostly_zero, walk
from jmfrtr._sparse.reads import Dense, Reads, own_reads
from jmfrtr._sparse.sparsity import Sparsity, analysed

MAX_REMEMBERED, MAX_DENSE = 16, 64  # a structure takes up to two places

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
    known = [_if_known(array) for array in arrays]
    types = ((jax.typeof(array), value is None) for array, value in zip(arrays, known, strict=True))
    key = key, dense.matrix, x, *types
    if found := _recall(_DENSE, key):
        return found
    keys = []
    for view in _VIEWS:
        keys.append((key, view, *(_digest(view(array)) for array in known)))
        if found := _recall(_FOUND, keys[-1]):
            return found
    with tracing_for_host():
        found, view = _find(function, x, arrays, known, dense)
    if found.is_dense:
        return _remember(_DENSE, key, found, MAX_DENSE)
    return _remember(_FOUND, keys[_VIEWS.index(view)], found, MAX_REMEMBERED)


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
    return _recall(_FOUND, key) or _remember(_FOUND, key, analysed(pattern, dense), MAX_REMEMBERED)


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
    if array is None or not (np.ndim(array) == 2 or np.result_type(array).kind in "biu"):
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


def _find(
    function: Callable[..., Any], x: Any, arrays: list[Any], known: list[Any], dense: Sparsity
) -> tuple[Sparsity, Callable[[Any], Any]]:
    """The structure, and the view of the data that it rests on."""
    types = [jax.typeof(array) for array in arrays]

    def linearized(x: Any, arrays: list[Any]) -> Any:
        return jax.linearize(lambda x: function(x, arrays), x)[1]

    try:
        primal, stored = jax.make_jaxpr(linearized, return_shape=True)(x, arrays)
        linear = jax.make_jaxpr(lambda product, v: product(v))(stored, x)
    except Exception:  # f lacks this derivative, and the solver has other ways
        return dense, _nothing

    def point(seed: int, data: list[Any]) -> list[Any]:
        rng = np.random.default_rng(seed)
        pairs = zip([None, *data], [x, *types], strict=True)
        return [_random(rng, kind) if value is None else value for value, kind in pairs]

    @functools.cache
    def samples() -> list[Any]:
        return list(zip(*evaluate(primal, [point(0, known), point(1, known)]), strict=True))

    operands: list[Any] = [lambda i=i: samples()[i] for i in range(len(primal.out_avals))]
    try:
        (reads,) = walk(linear, [*operands, own_reads(x.size)])
        empty = Reads(np.zeros(dense.shape[0], int), own_reads(x.size).table)
        found = _analysed((reads if isinstance(reads, Reads) else empty).matrix(), dense)
        if not samples.cache_info().currsize:
            return found, _nothing
        (other,) = evaluate(
            primal, [point(0, [a if _shaping(a) is not None else None for a in known])]
        )
    except (Dense, Unsuited):
        return dense, _nothing
    # Indices may have been computed from floats, as those of `jnp.interp` are.
    rests_on_floats = any(
        a.dtype.kind in "iu" and np.array_equal(a, b) and not np.array_equal(a, c)
        for (a, b), c in zip(samples(), other, strict=True)
    )
    return found, _everything if rests_on_floats else _shaping


def _random(rng: np.random.Generator, kind: Any) -> Any:
    if jax.dtypes.issubdtype(kind.dtype, jax.dtypes.extended):
        raise Dense
    values = rng.uniform(0.1, 1, kind.shape) if _is_float(kind) else rng.integers(0, 9, kind.shape)
    return np.asarray(values).astype(kind.dtype)
