"""The lowest distinct minimizers among many runs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmfrtr._plumbing.partition import is_traced
from jmfrtr._plumbing.vectors import epsilon, frozen
from jmfrtr._result import Result, numbers_of, shown
from jmfrtr._tracing.variables import Layout

MAX_PRINTED = 10  # rows
REACH = 0.01  # of a variable's size: the farthest from its minimizer that a run is taken to end


class Minima(NamedTuple):
    """The lowest distinct minimizers, in order. It prints as a table, and has no derivatives.

    Runs that end at one value count as one, as symmetric copies do. Two values are one if rounding,
    or the gradients that the runs left, can explain their difference.

    Attributes:
        x: A pytree like x0, with a row for each minimizer.
        fun: Their values, and infinity in the rows that are not in use.
        count: The runs that ended at each.
        size: The rows in use.

    Examples:
        >>> def tilted_wells(x):
        ...     return (x**2 - 1) ** 2 + x / 4
        >>> minima = jmfrtr.multistart(tilted_wells, jnp.array([-2, -1.5, 1.5])).minima()
        >>> print(minima.size, minima.count, minima.x[:2].round(2))
        2 [2 1 0] [-1.03  0.97]
    """

    x: Any
    fun: Array
    count: Array  # type: ignore[assignment]
    size: Array

    def __str__(self) -> str:
        if isinstance(self.size, jax.core.Tracer) or np.ndim(self.size):
            return repr(self)
        size, (x, fun, count) = int(self.size), jax.device_get(self[:3])
        lines = [f"{'':>4} {'fun':>16} {'runs':>6}  x"]
        for i in range(min(size, MAX_PRINTED)):
            point = shown(rows_at(x, i, len(fun)), 60)
            lines.append(f"{i:>4} {fun[i]:>16.9g} {count[i]:>6}  {point}")
        rest = [f"and {size - MAX_PRINTED} more"] * (size > MAX_PRINTED)
        return "\n".join(lines + rest) if size else "No run ended at a minimizer."


def has_rows(leaf: Any, count: int) -> bool:
    return is_traced(leaf) and np.shape(leaf)[:1] == (count,)


def rows_at(tree: Any, indices: Any, count: int) -> Any:
    """A leaf that lacks `count` rows is shared by all."""

    def pick(leaf: Any) -> Any:
        return (jnp.asarray(leaf) if isinstance(indices, Array) else leaf)[indices]

    return jax.tree.map(lambda leaf: pick(leaf) if has_rows(leaf, count) else leaf, tree)


def rounding(fun: Array) -> Array:
    """Of a value, with room for terms that cancel."""
    return min(100 * epsilon(fun) ** 0.75, 5e-6) * jnp.abs(fun)


def distinct(
    fun: Array, count: Array, margin: Callable[[Array, Array], Array]
) -> tuple[Array, Array, Array]:
    """The index, value and count of each group of like values, lowest first. A count of 0 is none.

    `margin` takes two arrays of indices, and gives the difference in value that means nothing.
    """
    fun = jnp.where(count > 0, fun, jnp.inf)
    order = jnp.argsort(fun).astype(jnp.int32)
    fun, count = fun[order], count[order]
    is_apart = ~(fun[1:] - fun[:-1] <= rounding(fun[1:]) + margin(order[:-1], order[1:]))
    groups = jnp.cumsum(jnp.pad(is_apart, (1, 0)).astype(jnp.int32), dtype=jnp.int32)
    totals = jax.ops.segment_sum(count, groups, fun.size, indices_are_sorted=True)
    places = jnp.arange(fun.size, dtype=jnp.int32)
    firsts = jax.ops.segment_min(places, groups, fun.size, indices_are_sorted=True)
    firsts = jnp.where(totals > 0, firsts, 0)
    return order[firsts], jnp.where(totals > 0, fun[firsts], jnp.inf), totals


def minima_of(runs: Result, count: Array | int = 1) -> Minima:
    """Of the runs that succeeded, each of which stands for `count`. They have no derivatives."""
    if np.ndim(runs.status) != 1:
        raise ValueError("This is a batch of results. Use jax.vmap(lambda each: each.minima()).")
    points, slopes = frozen((numbers_of(runs), runs.jac if runs.violation is None else None))
    rows, fun, totals = _groups(points, slopes, frozen(runs.fun), runs.success, count)
    size = jnp.sum(totals > 0, dtype=jnp.int32)
    return Minima(frozen(rows_at(runs.x, rows, len(fun))), fun, totals, size)


@jax.jit
def _groups(
    points: Any, slopes: Any, fun: Array, success: Array, count: Array
) -> tuple[Array, Array, Array]:
    """Two values are alike if the gradients that are left could explain their difference."""
    count = jnp.where(success, count, 0).astype(jnp.int32)
    if fun.size == 0:
        return count, fun, count

    def flat(tree: Any) -> Array:
        return jax.vmap(lambda row: Layout(row).flatten(row))(tree)

    x, is_used = flat(points), (count > 0)[:, None]
    g = jnp.zeros_like(x) if slopes is None else flat(slopes)
    # A slope that a bound holds explains nothing, and no run has ended beyond a bound.
    lowest = jnp.min(x, 0, keepdims=True, where=is_used, initial=jnp.inf)
    highest = jnp.max(x, 0, keepdims=True, where=is_used, initial=-jnp.inf)
    is_held = ((x <= lowest) & (g > 0)) | ((x >= highest) & (g < 0)) | ~jnp.isfinite(g)
    g = jnp.where(is_held, 0, jnp.abs(g))

    def margin(i: Array, j: Array) -> Array:
        gap, size = jnp.abs(x[i] - x[j]), jnp.maximum(jnp.abs(x[i]), jnp.abs(x[j]))
        explained = jnp.sum((g[i] + g[j]) * jnp.minimum(gap, REACH * jnp.maximum(size, 1)), 1)
        is_one_point = jnp.all(gap <= min(10 * epsilon(x) ** 0.5, 1e-5) * size, 1)
        return jnp.where(is_one_point, jnp.inf, explained).astype(fun.dtype)

    return distinct(fun, count, margin)
