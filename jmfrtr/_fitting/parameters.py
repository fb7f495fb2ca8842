"""The parameters of a model: their names, start and bounds, and how the model takes them."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmfrtr._fitting.arrays import as_array, is_block, is_concrete
from jmfrtr._problem.bounds import Box, checked_bounds


def evaluate(model: Callable[..., Any], x: Any, params: Any) -> Any:
    try:
        return model(x, **params) if isinstance(params, dict) else model(x, *params)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            "`model` passed a traced array to NumPy or SciPy. Write it with jax.numpy and "
            "jax.scipy: jnp.exp in place of np.exp."
        ) from error
    except jax.errors.ConcretizationTypeError as error:
        raise TypeError(
            "`model` needs a Python value of a traced array, as `if`, `float()` and `math` do. "
            "Use jnp.where and jax.numpy."
        ) from error


def signature_names(model: Callable[..., Any]) -> tuple[str, ...]:
    """Of the positional parameters after x."""
    try:
        parameters = inspect.signature(model).parameters.values()
    except (TypeError, ValueError):
        return ()
    return tuple(p.name for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD)[1:]


def read_start(p0: Any, names: tuple[str, ...]) -> Any:
    """A vector, or a dict of arrays."""
    if p0 is None and not names:
        raise ValueError(
            "The signature of `model` does not show its parameters. Write model(x, a, b, ...), "
            "or pass `p0`."
        )
    if isinstance(p0, Mapping):
        return _arrays("p0", p0)
    start = as_array("p0", np.ones(len(names)) if p0 is None else p0)
    if start.ndim > 1 or start.size == 0:
        raise ValueError(
            f"`p0` must be a dict, or hold one number for each parameter; got shape {start.shape}. "
            "Several starts go in `starts`."
        )
    return start.reshape(-1)


def read_starts(starts: Any, p0: Any) -> Any:
    """The same with a leading axis. The names that `starts` lacks take their value in `p0`."""
    by_name = isinstance(starts, Mapping)
    if p0 is not None and not (by_name and isinstance(p0, Mapping)):
        raise TypeError("`starts` takes the place of `p0`. Pass both only if both are dicts.")
    rows: Any = _arrays("starts", starts) if by_name else as_array("starts", starts)
    shapes = [leaf.shape for leaf in jax.tree.leaves(rows)]
    lengths = {shape[0] if shape else 0 for shape in shapes}
    if len(lengths) != 1 or 0 in lengths or not (by_name or rows.ndim == 2):
        raise ValueError(
            "`starts` must be a matrix with a row for each start, or a dict of arrays of one "
            f"length; got shapes {shapes}."
        )
    if p0 is None:
        return rows
    shared = jax.tree.map(lambda a: a[None].repeat(shapes[0][0], 0), _arrays("p0", p0))
    return shared | rows


def _arrays(name: str, values: Mapping[str, Any]) -> dict[str, Any]:
    return jax.tree.map(lambda leaf: as_array(name, leaf), dict(values), is_leaf=is_block)


def read_bounds(bounds: Any, start: Any, names: tuple[str, ...], has_start: bool) -> Box:
    """A lower and an upper bound for each parameter, shaped like the start or its stand-in."""
    if hasattr(bounds, "lb"):  # scipy.optimize.Bounds
        bounds = Box(bounds.lb, bounds.ub)
    elif isinstance(bounds, Mapping):
        bounds = Box(*_by_name(bounds, start, names))
    elif not (isinstance(bounds, tuple | list | np.ndarray | Array) and len(bounds) == 2):
        raise TypeError(
            "`bounds` must be (lower, upper), each a scalar or a list with an entry for each "
            f"parameter, or {{name: (lower, upper)}}; got {bounds!r}."
        )
    elif isinstance(start, dict) and any(is_block(side) and np.ndim(side) for side in bounds):
        raise TypeError("With a dict of parameters, write `bounds` as {name: (lower, upper)}.")
    else:  # SciPy's curve_fit takes tuples and the rows of an array for sides too
        rows = [list(row) if type(row) is tuple else row for row in bounds]
        bounds = tuple(rows) if isinstance(bounds, tuple) else rows
    sides = checked_bounds(bounds, start, is_start=has_start)
    leaves, structure = jax.tree.flatten(start)

    def spread(bound: Any, leaf: Any) -> Any:
        return (np if is_concrete(bound) else jnp).broadcast_to(
            as_array("bounds", bound), leaf.shape
        )

    return Box(*(jax.tree.unflatten(structure, map(spread, side, leaves)) for side in sides))


def _by_name(bounds: Mapping[str, Any], start: Any, names: tuple[str, ...]) -> list[Any]:
    known = list(start) if isinstance(start, dict) else labels(start, names)
    for name, pair in bounds.items():
        if name not in known:
            raise ValueError(f"`bounds` names {name!r}, but the parameters are {list(known)}.")
        if not (hasattr(pair, "__len__") and len(pair) == 2):
            raise TypeError(f"`bounds[{name!r}]` must be a pair (lower, upper); got {pair!r}.")
    sides = [[bounds.get(name, (None, None))[side] for name in known] for side in (0, 1)]
    if not isinstance(start, dict):
        return sides
    return [
        {k: as_array("bounds", b) if is_block(b) else b for k, b in zip(known, side, strict=True)}
        for side in sides
    ]


def start_within(lower: Any, upper: Any) -> Any:
    """SciPy's start: the middle of two bounds, 1 inside a single one, and otherwise 1."""
    xp = np if is_concrete((lower, upper)) else jnp
    has_lower, has_upper = xp.isfinite(lower), xp.isfinite(upper)
    low, high = xp.where(has_lower, lower, 0), xp.where(has_upper, upper, 0)
    return xp.where(has_upper, xp.where(has_lower, (low + high) / 2, high - 1), low + 1)


def labels(params: Any, names: tuple[str, ...]) -> tuple[str, ...]:
    """A name for each number, in `ravel_pytree` order."""
    if not isinstance(params, dict):
        return tuple(names[i] if i < len(names) else f"p[{i}]" for i in range(len(params)))
    return tuple(
        jax.tree_util.keystr(path, simple=True, separator=".") + (str(list(index)) if index else "")
        for path, leaf in jax.tree.leaves_with_path(params)
        for index in np.ndindex(leaf.shape)
    )
