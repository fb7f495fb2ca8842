"""Small scatters as loops. A scatter cannot be part of a kernel, and a loop can.

`x.at[...]` makes one, and so does the gradient of any `x[indices]`.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jmfrtr._jaxprs.cpu.rewriting import Rule, in_form
from jmfrtr._jaxprs.primitives import (
    name_of,
    understood_name,
)


def rule_for_scatter(equation: JaxprEqn) -> Rule | None:
    name = understood_name(equation)
    sets = name == "scatter" and equation.params["update_jaxpr"] is None  # `apply` gives it one
    return in_form(_in_a_loop) if sets or name == "scatter-add" else None


def _windows(
    numbers: lax.ScatterDimensionNumbers, indices: Array, updates: Array
) -> tuple[dict[int, Array], Array]:
    """Where each window starts along the axes that are indexed, and the windows, one a row."""
    starts = dict(
        zip(numbers.scatter_dims_to_operand_dims, jnp.unstack(indices, axis=-1), strict=True)
    )
    for axis, source in zip(
        numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True
    ):
        starts[axis] = lax.broadcasted_iota(indices.dtype, indices.shape[:-1], source)
    inner = numbers.update_window_dims
    windows = jnp.moveaxis(updates, inner, range(-len(inner), 0))
    windows = windows.reshape(-1, *(updates.shape[axis] for axis in inner))
    left_out = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    windows = jnp.expand_dims(windows, [axis + 1 for axis in left_out])
    return {axis: start.ravel() for axis, start in starts.items()}, windows


def _in_a_loop(equation: JaxprEqn, array: Array, indices: Array, updates: Array) -> Array:
    def update(array: Array, entry: tuple[dict[int, Array], Array]) -> tuple[Array, None]:
        start, window = entry
        corner = [start.get(axis, jnp.zeros((), indices.dtype)) for axis in range(array.ndim)]
        old = lax.dynamic_slice(array, corner, window.shape, allow_negative_indices=False)
        new = window if name_of(equation) == "scatter" else old + window
        if equation.params["mode"] != lax.GatherScatterMode.CLIP:
            for axis, index in start.items():  # a slice clips its start, where a scatter drops it
                fits = (index >= 0) & (index <= array.shape[axis] - window.shape[axis])
                new = lax.select(fits, new, old)
        return lax.dynamic_update_slice(array, new, corner, allow_negative_indices=False), None

    starts, windows = _windows(equation.params["dimension_numbers"], indices, updates)
    return lax.scan(update, array, (starts, windows), unroll=len(windows) == 1)[0]
