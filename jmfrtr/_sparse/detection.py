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

MAX_REMEMBERED = 8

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
    key = (
        key,
        dense.matrix,
        x,
        *((jax.typeof(a), k is None) for a, k in zip(arrays, known, strict=True)),
    )
    if found := _recall(_DENSE, key):
        return found
    by_indices = key, *(_digest(_shaping(array)) for array in known)
    if found := _recall(_FOUND, by_indices):
        return found
    by_all_data = key, "all", *map(_digest, known)
    if found := _recall(_FOUND, by_all_data):
        return found
    with tracing_for_host():
        found, rests_on_floats = _find(function, x, arrays, known, dense)
    if found.is_dense:
        return _remember(_DENSE, key, found, 64)
    return _remember(_FOUND, by_all_data if rests_on_floats else by_indices, found, MAX_REMEMBERED)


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


def _digest(array: Any) -> bytes | None:
    return None if array is None else hashlib.sha1(np.asarray(array).tobytes()).digest()


def _find(
    function: Callable[..., Any], x: Any, arrays: list[Any], known: list[Any], dense: Sparsity
) -> tuple[Sparsity, bool]:
    """And whether it has indices that were computed from floats, as those of `jnp.interp` are."""
    types = [jax.typeof(array) for array in arrays]

    def linearized(x: Any, arrays: list[Any]) -> Any:
        return jax.linearize(lambda x: function(x, arrays), x)[1]

    try:
        primal, stored = jax.make_jaxpr(linearized, return_shape=True)(x, arrays)
        linear = jax.make_jaxpr(lambda product, v: product(v))(stored, x)
    except Exception:  # f lacks this derivative, and the solver has other ways
        return dense, False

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
        found = analysed((reads if isinstance(reads, Reads) else empty).matrix(), dense)
        if not samples.cache_info().currsize:
            return found, False
        (other,) = evaluate(
            primal, [point(0, [a if _shaping(a) is not None else None for a in known])]
        )
    except (Dense, Unsuited):
        return dense, False
    return found, any(
        a.dtype.kind in "iu" and np.array_equal(a, b) and not np.array_equal(a, c)
        for (a, b), c in zip(samples(), other, strict=True)
    )


def _random(rng: np.random.Generator, kind: Any) -> Any:
    if jax.dtypes.issubdtype(kind.dtype, jax.dtypes.extended):
        raise Dense
    values = (
        rng.uniform(0.1, 1, kind.shape)
        if _is_float(kind)
        else rng.integers(0, 9, kind.shape) * rng.integers(0, 2, kind.shape)
    )
    return np.asarray(values).astype(kind.dtype)
