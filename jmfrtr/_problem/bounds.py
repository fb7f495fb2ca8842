"""The box lower ≤ x ≤ upper: reading it from the user, and which bounds hold a variable."""

import math
import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmfrtr._problem.pairs import as_sides
from jmfrtr._tracing.variables import Layout


class Box(NamedTuple):
    lower: Array
    upper: Array

    def project(self, x: Array) -> Array:
        return jnp.clip(x, self.lower, self.upper)

    def touches(self, x: Array) -> Array:
        return (x <= self.lower) | (x >= self.upper)

    def binds(self, x: Array, gradient: Array) -> Array:
        """Where the variable is fixed, or on a bound that the gradient may press it against."""
        pressed = ((x <= self.lower) & ~(gradient <= 0)) | ((x >= self.upper) & ~(gradient >= 0))
        return pressed | (self.lower >= self.upper)

    def undecided(self, x: Array, gradient: Array) -> Array:
        """Where a gradient of NaN does not say whether the variable should leave its bound."""
        return jnp.isnan(gradient) & self.touches(x) & (self.lower < self.upper)


def checked_bounds(
    bounds: Any, numbers: Any, *, batched: bool = False, is_start: bool = True
) -> Any:
    """Two lists, with a bound for each leaf of x. `batched` leaves have an extra leading axis.

    A `Box` is known to be (lower, upper). Without `is_start`, only the shapes of x count.
    """
    if (scipy := sys.modules.get("scipy.optimize")) and isinstance(bounds, scipy.Bounds):
        is_sequence = type(numbers) in (list, tuple)
        sides = (np.squeeze(side) for side in (bounds.lb, bounds.ub))
        bounds = tuple(type(numbers)(s) if is_sequence and s.ndim else s for s in sides)
    else:
        bounds = as_sides(bounds, numbers, numbers if is_start else None, batched)
    return checked_limits(bounds, numbers, "bounds", "x0", batched)


def checked_limits(limits: Any, tree: Any, name: str, limited: str, batched: bool = False) -> Any:
    """Two lists, with a limit for each leaf of the tree. The two names are for errors."""
    sides = []
    for side, limit, absent in (("lower", limits[0], -math.inf), ("upper", limits[1], math.inf)):
        try:
            sides.append(_for_each_leaf(limit, absent, tree, batched))
        except ValueError as error:
            raise ValueError(
                f"The {side} side of `{name}` must be None, a scalar, or a pytree (prefix) like "
                f"{limited}. {error}"
            ) from None
    for low, high in zip(*sides, strict=True):
        if isinstance(low, jax.core.Tracer) or isinstance(high, jax.core.Tracer):
            continue
        low, high = map(np.asarray, jax.device_get((low, high)))
        if not np.all((low <= high) & (low < math.inf) & (high > -math.inf)):
            raise ValueError(
                f"`{name}` leaves no room: a lower bound is above its upper bound, or one is NaN. "
                f"Pass (lower, upper) in that order; got lower {low} and upper {high}."
            )
    return tuple(sides)


def _for_each_leaf(bound: Any, absent: float, numbers: Any, batched: bool) -> list[Any]:
    leaves: list[Any] = []

    def spread(value: Any, subtree: Any) -> None:
        for leaf in jax.tree.leaves(subtree):
            if value is not None and jnp.iscomplexobj(leaf):
                raise TypeError("`bounds` cannot apply to a complex leaf of x0: give None for it.")
            shape, given = np.shape(leaf)[batched:], np.shape(value)
            trailing = zip(given[::-1], shape[::-1], strict=False)
            if len(given) > len(shape) or any(a not in (1, b) for a, b in trailing):
                raise ValueError(f"A bound of shape {given} does not fit a leaf of shape {shape}.")
            leaves.append(
                absent if value is None else float(value) if type(value) is int else value
            )

    if isinstance(bound, list) and jax.tree_util.treedef_is_leaf(jax.tree.structure(numbers)):
        entries = [absent if entry is None else entry for entry in bound]
        is_traced = any(isinstance(entry, jax.core.Tracer) for entry in jax.tree.leaves(entries))
        bound = (jnp if is_traced else np).asarray(entries, float)
    jax.tree.map(spread, _with_all_keys(bound, numbers), numbers, is_leaf=lambda a: a is None)
    return leaves


def _with_all_keys(bound: Any, tree: Any) -> Any:
    """A key that a dictionary leaves out is unbounded."""

    def completed(part: Any, subtree: Any) -> Any:
        if not (isinstance(part, dict) and isinstance(subtree, dict)):
            return part
        if unknown := [key for key in part if key not in subtree]:
            raise ValueError(f"It has the key {unknown[0]!r}, but the keys are {list(subtree)}.")
        filled = subtree.copy()
        filled.update((key, _with_all_keys(part.get(key), subtree[key])) for key in subtree)
        return filled

    return jax.tree.map(completed, bound, tree, is_leaf=lambda a: a is None or isinstance(a, dict))


def flat_box(bounds: Any, layout: Layout) -> Box:
    """Bounds from `checked_bounds` as vectors, rounded to the dtype of their leaves."""

    def flatten(side: list[Any]) -> Array:
        parts = []
        for bound, shape, dtype, size in zip(
            side, layout.shapes, layout.dtypes, layout.sizes, strict=True
        ):
            is_complex = jnp.issubdtype(dtype, jnp.complexfloating)  # then the bound is infinite
            parts.append(jnp.broadcast_to(bound, (size,) if is_complex else shape).ravel())
        return layout.round(jnp.concatenate([part.astype(layout.dtype) for part in parts]))

    return Box(*map(flatten, bounds))
