"""A small scatter-add as a loop, which unlike a scatter can be part of a merged CPU kernel.

The gradient of any `x[indices]` in f is such a scatter.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jmfrtr._vectors import row, with_row

_INTO_A_VECTOR = lax.ScatterDimensionNumbers((), (0,), (0,))


def is_scatter_into_vector(equation: JaxprEqn) -> bool:
    return (
        equation.primitive.name == "scatter-add"
        and equation.params["dimension_numbers"] == _INTO_A_VECTOR
    )


def scatter_in_a_loop(equation: JaxprEqn, vector: Array, indices: Array, updates: Array) -> Array:
    mode = equation.params["mode"]

    @jax.custom_batching.custom_vmap
    def scatter(vector: Array, indices: Array, updates: Array) -> Array:
        def add(vector: Array, entry: tuple[Array, Array]) -> tuple[Array, None]:
            index, update = entry
            if mode != lax.GatherScatterMode.CLIP:  # slices clip their index; a scatter drops it
                update = jnp.where((index >= 0) & (index < len(vector)), update, 0)
            return with_row(vector, index, row(vector, index) + update), None

        return lax.scan(add, vector, (indices.ravel(), updates.ravel()))[0]

    @scatter.def_vmap
    def batched(size: int, is_batched: list[bool], *operands: Array) -> tuple[Array, bool]:
        original = functools.partial(lax.scatter_add, dimension_numbers=_INTO_A_VECTOR, mode=mode)
        return jax.vmap(original, tuple(0 if b else None for b in is_batched))(*operands), True

    return scatter(vector, indices, updates)
