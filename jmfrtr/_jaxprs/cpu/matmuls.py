"""Small matrix products within a kernel.

XLA hands all but a matrix times a vector to a library, which a kernel cannot call.
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jmfrtr._jaxprs.cpu.marks import MAX_ENTRIES
from jmfrtr._jaxprs.cpu.rewriting import Rule, in_form
from jmfrtr._jaxprs.primitives import (
    shapes,
    types,
    understood_name,
)

MAX_MATRIX_ENTRIES = 2**17  # from 2¹⁹ on, a matrix times a vector goes to the library too
MAX_MULTIPLICATIONS = 2**14  # beyond, the library is worth leaving the kernel for
MAX_UNROLLED = 16


def is_plain_product(equation: JaxprEqn) -> bool:
    """Whether XLA writes a loop of its own for this `dot_general`."""
    a, b, result = shapes(equation)
    matrix = max(a, b, key=len)
    if max(matrix, default=0) > MAX_ENTRIES:
        return False
    if max(len(matrix), len(result)) <= 1:
        return True
    limit = MAX_MATRIX_ENTRIES if min(matrix) > 1 else MAX_ENTRIES
    return _is_matrix_times_vector(equation) and math.prod(matrix) <= limit


def rule_for_product(equation: JaxprEqn) -> Rule | None:
    if understood_name(equation) != "dot_general":
        return None
    if not all(jnp.issubdtype(t.dtype, jnp.floating) for t in types(equation)):
        return None
    (contracted, _), _ = equation.params["dimension_numbers"]
    a, _, result = shapes(equation)
    terms = math.prod(a[axis] for axis in contracted)
    if is_plain_product(equation):
        is_short = _is_matrix_times_vector(equation) and terms <= MAX_UNROLLED
        return _short_matvec if is_short else None
    return in_form(_by_outer_products) if terms * math.prod(result) <= MAX_MULTIPLICATIONS else None


def _is_matrix_times_vector(equation: JaxprEqn) -> bool:
    """In either order."""
    _, (batch, _) = equation.params["dimension_numbers"]
    return [len(shape) for shape in shapes(equation)] in ([2, 1, 1], [1, 2, 1]) and not batch


def _in_result_dtype(equation: JaxprEqn, operands: tuple[Array, ...]) -> list[Array]:
    return [jnp.asarray(operand, types(equation)[-1].dtype) for operand in operands]


def _short_matvec(equation: JaxprEqn, *operands: Array) -> Array:
    """XLA's tiled loop would keep so short a sum in memory, and not in a register."""
    position, arrays = int(operands[1].ndim == 2), _in_result_dtype(equation, operands)
    matrix, vector = arrays[position], arrays[1 - position]
    contracted, _ = equation.params["dimension_numbers"]
    if contracted[position][0] == 1:
        return lax.reduce_sum(matrix * vector[None], [1])
    return functools.reduce(jnp.add, map(jnp.multiply, jnp.unstack(vector), jnp.unstack(matrix)))


def _by_outer_products(equation: JaxprEqn, *operands: Array) -> Array:
    def in_three_axes(array: Array, contracted: Any, batch: Any) -> Array:
        sizes = [math.prod(array.shape[axis] for axis in axes) for axes in (contracted, batch)]
        leading = (*contracted, *batch)
        return jnp.moveaxis(array, leading, range(len(leading))).reshape(*sizes, -1)

    arrays = _in_result_dtype(equation, operands)
    a, b = map(in_three_axes, arrays, *equation.params["dimension_numbers"])
    a, b = a[..., None], b[..., None, :]
    if a.size * b.shape[-1] <= MAX_ENTRIES:
        return jnp.sum(a * b, 0).reshape(shapes(equation)[-1])
    start = jnp.zeros_like(a[0] * b[0])
    total, _ = lax.scan(lambda total, pair: (total + pair[0] * pair[1], None), start, (a, b))
    return total.reshape(shapes(equation)[-1])
