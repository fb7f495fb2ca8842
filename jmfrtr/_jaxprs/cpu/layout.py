"""Lay out a Hessian product or a gradient so that XLA's CPU back end runs it at full speed.

Either is used many times with the same matrices, so it pays to keep those in whichever order the
library's fast matrix product wants. That is (rows, K) times (K, columns), with many columns.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jmfrtr._jaxprs.cpu.marks import MAX_ENTRIES, fence, has_fence, sets_marks
from jmfrtr._jaxprs.cpu.reductions import rule_for_narrow, rule_for_short_sum, rule_for_strided
from jmfrtr._jaxprs.cpu.rewriting import Rule, contains, is_ordinary, rewritten, unchanged
from jmfrtr._jaxprs.evaluation import (
    opened,
)
from jmfrtr._jaxprs.primitives import (
    Trait,
    has,
    name_of,
    shapes,
    types,
    understood_name,
)
from jmfrtr._plumbing.vectors import Tree

MIN_MULTIPLICATIONS = 2**17
MAX_COPIED_ENTRIES = 2**24
# Measured costs, in multiplications: fewer columns take as long as these, and for each entry,
FULL_COLUMNS = 24
TO_TRANSPOSE = 25
TO_READ_ACROSS = 8


def laid_out(function: Callable[[Array], Tree], like: Array) -> Callable[[Array], Tree]:
    """The same function. Call this outside the loops that apply it."""
    if not has_fence():
        return function
    jaxpr, constants, output, _ = opened(function, like)
    equations, structure = jaxpr.eqns, jax.tree.structure(output)
    has_matmul = any(contains(equation, _is_matmul) for equation in equations)
    if not (has_matmul or any(contains(equation, _rule_for_storing) for equation in equations)):
        return function
    # XLA drops the copies that go unused.
    copies = [fence(fence(a).T) if has_matmul and _is_copied(a) else None for a in constants]

    # As one call between fences it is alike wherever it is used, and is traced and compiled once.
    @jax.jit
    def apply(constants: list[Any], copies: list[Array | None], v: Array) -> Tree:
        at_hand = {
            id(a): copy for a, copy in zip(constants, copies, strict=True) if copy is not None
        }
        results = rewritten(jaxpr, [*constants, fence(v)], _Transposes(at_hand).rule_for)
        return jax.tree.unflatten(structure, map(fence, results) if has_matmul else results)

    return functools.partial(apply, constants, copies)


def _is_copied(constant: Any) -> bool:
    kind = jax.typeof(constant)
    return is_ordinary(kind) and kind.ndim == 2 and kind.size <= MAX_COPIED_ENTRIES


def _is_matmul(equation: JaxprEqn) -> bool:
    if understood_name(equation) != "dot_general":
        return False
    (contracted, _), (batch, _) = equation.params["dimension_numbers"]
    if len(contracted) != 1 or batch:
        return False
    a, _, result = arrays = types(equation)
    return (
        all(map(is_ordinary, arrays))
        and all(t.ndim == 2 and min(t.shape) > 1 and t.size <= MAX_COPIED_ENTRIES for t in arrays)
        and {t.dtype.name for t in arrays} in ({"float32"}, {"float64"})
        and result.size * a.shape[contracted[0]] >= MIN_MULTIPLICATIONS
    )


def _rule_for_storing(equation: JaxprEqn) -> Rule | None:
    """For an operation that is faster if it is not fused with its neighbours."""
    if _flattens(equation):
        return _flatten_last
    if name_of(equation) in ("sin", "cos") and all(map(is_ordinary, types(equation))):
        return _store_result
    if sets_marks():  # a kernel sees to its sums itself
        return None
    return rule_for_narrow(equation) or rule_for_short_sum(equation) or rule_for_strided(equation)


def _flattens(equation: JaxprEqn) -> bool:
    if name_of(equation) != "reshape" or not all(map(is_ordinary, types(equation))):
        return False
    before, after = ([size for size in shape if size > 1] for shape in shapes(equation))
    return len(after) < len(before) and math.prod(after) > MAX_ENTRIES


def _flatten_last(equation: JaxprEqn, array: Array) -> Array:
    """Fused past the reshape, a stencil would divide each flat index to find its neighbours."""
    return unchanged(equation, fence(array))


def _store_result(equation: JaxprEqn, array: Array) -> Array:
    """XLA takes a sine for cheap, and would compute it anew within each of its uses."""
    return fence(unchanged(equation, array))


class _Transposes:
    """The matrices of one product that are stored transposed, by the `id` of their value."""

    def __init__(self, copies: dict[int, Array]) -> None:
        self._copies = copies  # of fixed matrices, which are at hand in both orders
        self._stored: dict[int, tuple[Array, Array]] = {}

    def rule_for(self, equation: JaxprEqn) -> Rule | None:
        name = understood_name(equation)
        if _is_matmul(equation):
            return self._matmul
        if name and has(equation, Trait.ARITHMETIC) and len(shapes(equation)[-1]) == 2:
            return self._elementwise
        if name == "reduce_sum" and len(shapes(equation)[0]) == 2:
            return self._sum
        return _rule_for_storing(equation)

    def _from_transpose(self, transpose: Array) -> Array:
        value = fence(transpose).T  # or XLA would fold the transpose into a slower matmul
        self._stored[id(value)] = value, transpose
        return value

    def _transpose(self, array: Any) -> Any:
        if id(array) in self._stored:
            return self._stored[id(array)][1]
        return self._copies[id(array)] if id(array) in self._copies else jnp.transpose(array)

    def _elementwise(self, equation: JaxprEqn, *operands: Any) -> Array:
        if not any(id(operand) in self._stored for operand in operands):
            return unchanged(equation, *operands)
        return self._from_transpose(unchanged(equation, *map(self._transpose, operands)))

    def _sum(self, equation: JaxprEqn, array: Array) -> Array:
        if id(array) not in self._stored or len(axes := equation.params["axes"]) != 1:
            return (_rule_for_storing(equation) or unchanged)(equation, array)
        return jnp.sum(self._transpose(array), 1 - axes[0])

    def _is_at_hand(self, array: Array, transposed: bool) -> bool:
        return id(array) in self._copies or (id(array) in self._stored) == transposed

    def _cost(self, left: Array, left_axis: int, right: Array, right_axis: int) -> int:
        cost = left.size * max(right.shape[1 - right_axis], FULL_COLUMNS)
        cost += 0 if self._is_at_hand(left, left_axis == 0) else TO_TRANSPOSE * left.size
        return cost + (
            0 if self._is_at_hand(right, right_axis == 1) else TO_READ_ACROSS * right.size
        )

    def _matmul(self, equation: JaxprEqn, a: Array, b: Array) -> Array:
        """AB, or the transpose of BᵀAᵀ if that is cheaper."""
        ((a_axis,), (b_axis,)), _ = equation.params["dimension_numbers"]
        rows, columns = shapes(equation)[-1]
        to_restore = TO_TRANSPOSE * rows * columns if columns >= FULL_COLUMNS else 0
        swaps = self._cost(b, b_axis, a, a_axis) + to_restore < self._cost(a, a_axis, b, b_axis)
        if swaps:
            a, a_axis, b, b_axis = b, b_axis, a, a_axis
        left = self._transpose(a) if a_axis == 0 else a
        left = left if self._is_at_hand(a, a_axis == 0) else fence(left)
        right = self._transpose(b) if b_axis == 1 else b
        result = lax.dot(left, right, precision=equation.params["precision"])
        return self._from_transpose(result) if swaps else fence(result)
