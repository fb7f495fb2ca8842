"""Other forms of small reductions, which run or compile faster within a kernel."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jmfrtr._jaxprs.cpu.marks import MAX_ENTRIES, fence
from jmfrtr._jaxprs.cpu.rewriting import Rule, is_ordinary, unchanged, unless_batched
from jmfrtr._jaxprs.primitives import (
    name_of,
    shapes,
    types,
    understood_name,
)

LONGEST_SINGLE_LOOP = 32
MIN_STRIDED_ENTRIES = 128
MAX_SLICES = 16
NARROW = 4  # entries along a last axis

_REDUCTIONS: dict[str, tuple[Any, Any, Any]] = {
    "reduce_sum": (jnp.sum, lax.add, 0),
    "reduce_max": (jnp.max, lax.max, -math.inf),
    "reduce_min": (jnp.min, lax.min, math.inf),
    "reduce_and": (jnp.all, lax.bitwise_and, True),
    "reduce_or": (jnp.any, lax.bitwise_or, False),
}


def rule_for_reduction(equation: JaxprEqn) -> Rule | None:
    if understood_name(equation) not in _REDUCTIONS:
        return None
    if _is_strided(equation):
        return rule_for_strided(equation)
    (shape, _), axes = shapes(equation), equation.params["axes"]
    is_long = any(shape[axis] > LONGEST_SINGLE_LOOP for axis in axes)
    kind = "b" if name_of(equation) in ("reduce_and", "reduce_or") else "f"
    if is_long and types(equation)[-1].dtype.kind == kind:
        return lambda equation, array: _reduce_in_one_loop(name_of(equation), axes, array)
    return None


def rule_for_strided(equation: JaxprEqn) -> Rule | None:
    """The one form that also pays outside a kernel of ours."""
    if understood_name(equation) not in _REDUCTIONS or not is_ordinary(terms := types(equation)[0]):
        return None
    pays = MIN_STRIDED_ENTRIES <= terms.size <= MAX_ENTRIES and _is_strided(equation)
    return _reduce_stored if pays else None


def rule_for_short_sum(equation: JaxprEqn) -> Rule | None:
    if name_of(equation) != "reduce_sum" or not rule_for_strided(equation):
        return None
    axes = equation.params["axes"]
    return _sum_of_slices if len(axes) == 1 and shapes(equation)[0][axes[0]] <= MAX_SLICES else None


def rule_for_narrow(equation: JaxprEqn) -> Rule | None:
    """XLA's library for large reductions is slow on a short last axis, such as that of points."""
    if understood_name(equation) not in ("reduce_sum", "reduce_max"):
        return None
    if not is_ordinary(terms := types(equation)[0]) or terms.ndim < 2:
        return None
    is_narrow = terms.size > MAX_ENTRIES and 1 < terms.shape[-1] <= NARROW
    return _reduce_by_slices if is_narrow and terms.dtype.name in ("float32", "float64") else None


def _reduce_by_slices(equation: JaxprEqn, array: Array) -> Array:
    plain, combine, _ = _REDUCTIONS[name_of(equation)]
    axes, last = equation.params["axes"], array.ndim - 1
    others = tuple(axis for axis in axes if axis != last)
    if last in axes:
        return plain(fence(functools.reduce(combine, jnp.unstack(array, axis=last))), others)
    return jnp.stack([plain(fence(part), axes) for part in jnp.unstack(array, axis=last)], -1)


def _sum_of_slices(equation: JaxprEqn, array: Array) -> Array:
    """A strided reduction keeps its running sums in memory, and these stay in registers."""
    return functools.reduce(jnp.add, jnp.unstack(array, axis=equation.params["axes"][0]))


def _is_strided(equation: JaxprEqn) -> bool:
    shape = shapes(equation)[0]
    reduced = [axis for axis in equation.params["axes"] if shape[axis] > 1]
    return bool(reduced) and math.prod(shape[reduced[-1] + 1 :]) > 1


def _reduce_stored(equation: JaxprEqn, array: Array) -> Array:
    """Fused into a strided reduction, the terms would be computed one by one."""
    return unchanged(equation, fence(array))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _reduce_in_one_loop(name: str, axes: tuple[int, ...], array: Array) -> Array:
    """XLA splits a long reduction into three loops, which are slow to compile, but not a pair."""
    plain, combine, neutral = _REDUCTIONS[name]

    def as_a_pair(array: Array) -> Array:
        start = jnp.full_like(array, neutral, shape=())
        pair = lax.reduce([array] * 2, [start] * 2, lambda a, b: list(map(combine, a, b)), axes)
        return lax.max(*pair)

    return unless_batched(as_a_pair, functools.partial(plain, axis=axes))(array)
