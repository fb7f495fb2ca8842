"""Tell `(lower, upper)` from SciPy's pair for each variable, which two variables can confuse."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmfrtr import _checks as checks


def as_sides(bounds: Any, numbers: Any, start: Any, batched: bool) -> tuple[Any, Any]:
    """(lower, upper). The start, if known, decides only whether to warn or raise.

    So every step of a run reads the bounds alike, under `jit` or not.
    """
    if getattr(bounds, "shape", ())[1:] == (2,):
        bounds = list(map(tuple, bounds))
    shape = _shape(numbers, batched)
    is_plain = type(bounds) in (tuple, list)
    if is_plain and shape[-1:] == (len(bounds),) and all(map(_is_pair, bounds)):
        if len(bounds) == 2 and not _are_two_pairs(bounds, numbers, start):
            return _like(numbers, bounds[0], batched), _like(numbers, bounds[1], batched)
        if len(shape) == 1:
            lower, upper = zip(*bounds, strict=True)
            return _like(numbers, lower, batched), _like(numbers, upper, batched)
    elif isinstance(bounds, tuple | list) and len(bounds) == 2 and not _is_list_of_tuples(bounds):
        return bounds[0], bounds[1]
    raise TypeError(
        "`bounds` must be one tuple (lower, upper), each None, a scalar or a pytree like x0. If x0 "
        f"is a vector, it may also hold a pair for each variable. Got {bounds!r}."
    )


def _shape(numbers: Any, batched: bool) -> tuple[int, ...]:
    """Of x as an array, in which each leaf of a sequence is one entry. Other pytrees have none."""
    if type(numbers) in (tuple, list):
        return (len(numbers),) if jax.tree_util.all_leaves(numbers) else ()
    return (np.shape(numbers)[batched:] or (1,)) if jax.tree_util.all_leaves([numbers]) else ()


def _like(numbers: Any, side: Any, batched: bool) -> Any:
    """A bound for each entry of `_shape`, as a prefix of x."""
    if hasattr(side, "shape"):
        return side
    if type(numbers) in (tuple, list):
        return type(numbers)(side)
    return list(side) if np.ndim(numbers) > batched else side[0]


def _is_pair(entry: Any) -> bool:
    if type(entry) not in (tuple, list):
        return getattr(entry, "shape", None) == (2,)
    return len(entry) == 2 and all(e is None or jnp.isscalar(e) for e in entry)


def _is_list_of_tuples(bounds: Any) -> bool:
    return type(bounds) is list and all(type(row) is tuple for row in bounds)


def _is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


class _Reading:
    """The box that two lower and two upper bounds would make."""

    def __init__(self, sides: Any, start: Any) -> None:
        lower, upper = sides
        low = np.array([-np.inf if bound is None else bound for bound in lower], float)
        high = np.array([np.inf if bound is None else bound for bound in upper], float)
        self.text = f"(np.array({low.tolist()}), np.array({high.tolist()}))".replace(
            "inf", "np.inf"
        )
        self.is_valid = bool(np.all((low <= high) & (low < np.inf) & (high > -np.inf)))
        self.fixed = int(np.sum(low == high))
        self.holds_start = self.misses_start = False  # neither, while the start is not known
        if start is not None and not _is_traced(start):
            start = jax.device_get(start)
            variables = start if isinstance(start, tuple | list) else np.moveaxis(start, -1, 0)
            ranges = zip(low.tolist(), map(np.real, variables), high.tolist(), strict=True)
            self.holds_start = all(np.all((a <= x) & (x <= b)) for a, x, b in ranges)
            self.misses_start = not self.holds_start


def _are_two_pairs(bounds: Any, numbers: Any, start: Any) -> bool:
    """For a 2×2 table, whose rows are either (lower, upper) or the pairs of two variables."""
    has_tuples = all(type(row) is tuple for row in bounds)
    # No release has read SciPy's spelling as (lower, upper), so no program relies on that.
    is_scipys = has_tuples and (type(bounds) is list or type(numbers) is not tuple)
    is_ours = type(bounds) is tuple and not is_scipys
    has_arrays = all(hasattr(row, "shape") for row in bounds)
    if _is_traced(bounds):
        if not (is_ours or has_arrays):
            _object(bounds, "(jnp.array([low0, low1]), jnp.array([high0, high1]))", is_scipys)
        return False

    rows = jax.device_get(bounds)
    sides, pairs = _Reading(rows, start), _Reading(zip(*rows, strict=True), start)
    if not pairs.is_valid or pairs.text == sides.text:
        return False
    repeats = list(rows[0]) == list(rows[1])  # as sides, that leaves nothing between them
    if not sides.is_valid or (is_scipys and repeats):
        return True

    start_favours_pairs = pairs.holds_start and sides.misses_start
    if is_ours and has_arrays:  # the spelling that we advise
        is_clear = not (repeats and start_favours_pairs)
    elif pairs.fixed > sides.fixed:  # as in ([0, 0], [10, 10])
        is_clear = is_ours or not pairs.holds_start
    else:
        is_clear = sides.holds_start and pairs.misses_start and not is_scipys
    if not is_clear:
        is_senseless = (sides.fixed == 2 and not sides.holds_start) or (
            sides.fixed > 0 and start_favours_pairs and (repeats or not is_ours)
        )
        advice = f"{pairs.text} for the first, or {sides.text} for the second"
        _object(bounds, advice, is_scipys or is_senseless)
    return False


def _object(bounds: Any, advice: str, raises: bool) -> None:
    doubt = (
        f"With two variables, `bounds={bounds!r}` can mean a pair for each variable, as in "
        "scipy.optimize.minimize, or (lower, upper)."
    )
    advice = f"Write (lower, upper) as a tuple of two arrays: {advice}."
    if raises:
        raise TypeError(f"{doubt} {advice}")
    checks.warn(f"{doubt} It is read as (lower, upper). {advice}")
