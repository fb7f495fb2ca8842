"""`in_axes`: residuals that are written for one sample."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmfrtr._jaxprs import Program, trace_now
from jmfrtr._plumbing.partition import is_traced
from jmfrtr._problem.objective import Goal, checked_objective
from jmfrtr._tracing.variables import join_variables, types_of


class Samples(NamedTuple):
    residuals: Program  # of x, and the arrays of one sample
    arrays: list[Any]  # the samples lie along their first axis


def _axes(in_axes: Any, args: tuple[Any, ...]) -> list[int | None]:
    """For each leaf of `args`. A leaf that is no array, such as a function, has none."""
    axes: list[Any] = []

    def spread(axis: Any, subtree: Any) -> None:
        if not (axis is None or isinstance(axis, int | np.integer)):
            raise TypeError(f"`in_axes` must hold integers and None; got {in_axes!r}.")
        axes.extend(axis if is_traced(leaf) else None for leaf in jax.tree.leaves(subtree))

    try:
        prefix = tuple(in_axes) if isinstance(in_axes, list) else in_axes
        jax.tree.map(spread, prefix, args, is_leaf=lambda axis: axis is None)
    except ValueError as error:
        raise ValueError(
            f"`in_axes` must be an integer, or have an entry for each of the {len(args)} `args`, "
            f"and none for x; got {in_axes!r}."
        ) from error
    pairs = [
        (np.shape(a), k) for a, k in zip(jax.tree.leaves(args), axes, strict=True) if k is not None
    ]
    if (
        any(not -len(shape) <= k < len(shape) for shape, k in pairs)
        or len({s[k] for s, k in pairs}) != 1
    ):
        raise ValueError(
            "`in_axes` must name an axis of at least one of `args`, and all those axes must have "
            f"one length; got the shapes and axes {pairs}. Give None for what all samples share."
        )
    return axes


def _sampled(args: tuple[Any, ...], axes: list[int | None]) -> list[Any]:
    pairs = zip(jax.tree.leaves(args), axes, strict=True)
    return [leaf if k == 0 else jnp.moveaxis(leaf, k, 0) for leaf, k in pairs if k is not None]


def _with_sample(args: tuple[Any, ...], axes: list[int | None], sample: list[Any]) -> Any:
    (leaves, structure), own = jax.tree.flatten(args), iter(sample)
    pairs = zip(leaves, axes, strict=True)
    return jax.tree.unflatten(structure, (a if axis is None else next(own) for a, axis in pairs))


def for_all_samples(
    residuals: Callable[..., Any], in_axes: Any, args: tuple[Any, ...]
) -> Callable[..., Any]:
    axes = _axes(in_axes, args)

    def whole(x: Any, *args: Any) -> Any:
        return jax.vmap(lambda s: residuals(x, *_with_sample(args, axes, s)))(_sampled(args, axes))

    return whole


def traced_samples(
    residuals: Callable[..., Any],
    numbers: Any,
    others: Any,
    args: tuple[Any, ...],
    in_axes: Any,
    has_aux: bool,
) -> Samples | None:
    """None if their number is symbolic."""
    axes = _axes(in_axes, args)
    arrays = _sampled(args, axes)
    if not all(isinstance(size, int) for array in arrays for size in array.shape):
        return None
    shared = _with_sample(args, axes, [""] * len(arrays))

    def one(x: Any, sample: list[Any], data: Any) -> Any:
        function, others, shared = data
        args = _with_sample(shared, axes, sample)
        x = join_variables(x, others)
        return checked_objective(function, x, args, has_aux, Goal.LEAST_SQUARES)[0]

    types = [jax.ShapeDtypeStruct(a.shape[1:], jax.typeof(a).dtype) for a in arrays]
    inputs, data = (types_of(numbers), types), (residuals, others, shared)
    return Samples(trace_now(one, inputs, data, (numbers, arrays)), arrays)
