"""The structure of a traced problem, which is found once and remembered."""

import collections
import hashlib
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmfrtr._jaxprs import Dense, is_mostly_zero, jacobian_pattern
from jmfrtr._plumbing.fallbacks import fall_back
from jmfrtr._sparse.sparsity import Sparsity, analysed

MAX_STRUCTURES, MAX_PROGRAMS = 16, 64  # a structure takes up to two places

# The numbers that a search may handle: at first, and for each row and column of the matrix.
BUDGET, BUDGET_FOR_A_ROW = 1e7, 300

_FOUND: collections.OrderedDict[Hashable, Sparsity] = collections.OrderedDict()
_PROVED_DENSE: collections.OrderedDict[Hashable, bool] = collections.OrderedDict()
_LOCK = threading.Lock()


class Search(NamedTuple):
    """For the pattern of the Jacobian of `function(x, arrays)`."""

    function: Callable[..., Any]
    x: Any  # the type of a vector
    arrays: list[Any]
    dense: Sparsity  # the answer if there is no structure
    program: Hashable  # describes the function

    @property
    def key(self) -> Hashable:
        types = ((jax.typeof(a), isinstance(a, jax.core.Tracer)) for a in self.arrays)
        return self.program, self.dense.matrix, self.x, *types


def was_searched(search: Search) -> bool:
    """Whether this program has been, with any data."""
    return _recall(_PROVED_DENSE, search.key) is not None


def sparsity_of(search: Search, is_asked_for: bool) -> Sparsity:
    """Unasked, it has a smaller budget, and does not look again at a program that has proved dense.

    Reading the data on every call could outlast the solve.
    """
    key = search.key
    if not is_asked_for and _recall(_PROVED_DENSE, key):
        return search.dense
    try:
        found = _structure(search, key, 10.0 if is_asked_for else 1.0)
    except Exception as error:
        if not isinstance(error, Dense):
            fall_back("The search for structure", error)
        found = search.dense
    _remember(_PROVED_DENSE, key, found.is_dense, MAX_PROGRAMS)
    return found


def _structure(search: Search, key: Hashable, patience: float) -> Sparsity:
    """A structure is remembered with the data of the tiers that it rests on."""
    function, x, arrays, dense, _ = search
    keys: list[Hashable] = [(key, 0)]
    if found := _recall(_FOUND, keys[0]):
        return found
    tiers = list(map(_tier, arrays))
    for tier in (1, 2):
        digests = (_digest(a) for a, own in zip(arrays, tiers, strict=True) if own == tier)
        keys.append((keys[-1], tuple(digests)))
        if found := _recall(_FOUND, keys[-1]):
            return found
    budget = patience * (BUDGET + BUDGET_FOR_A_ROW * sum(dense.shape))
    pattern, tier = jacobian_pattern(function, x, arrays, tiers, budget)
    return _remember(_FOUND, keys[tier], _analysed(pattern, dense, patience), MAX_STRUCTURES)


def _analysed(pattern: Any, dense: Sparsity, patience: float) -> Sparsity:
    """Integers that are no indices, such as counts, may change and leave the pattern as it was."""
    pattern.sort_indices()
    key = (
        dense.matrix,
        dense.shape,
        dense.variables,
        _digest(pattern.indptr),
        _digest(pattern.indices),
    )
    found = _recall(_FOUND, key) or analysed(pattern, dense, patience)
    return _remember(_FOUND, key, found, MAX_STRUCTURES)


def _recall(memory: collections.OrderedDict[Hashable, Any], key: Hashable) -> Any:
    with _LOCK:
        if key in memory:
            memory.move_to_end(key)
        return memory.get(key)


def _remember(memory: Any, key: Hashable, found: Any, most: int) -> Any:
    with _LOCK:
        memory[key] = found
        while len(memory) > most:
            memory.popitem(last=False)
    return found


def _tier(array: Any) -> int | None:
    """1 for what a structure usually rests on: indices, keys, and a matrix of mostly zeros."""
    if isinstance(array, jax.core.Tracer):
        return None
    is_float = jnp.issubdtype(jax.typeof(array).dtype, jnp.inexact)
    return 2 if is_float and not (np.ndim(array) == 2 and is_mostly_zero(np.asarray(array))) else 1


def _digest(array: Any) -> bytes:
    if jax.dtypes.issubdtype(jax.typeof(array).dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            array = jax.random.key_data(array)
    return hashlib.sha1(np.asarray(array).tobytes()).digest()
