"""The region and the starts of a global search, checked."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmfrtr._tracing.variables import as_floats, split_variables


def _shapes(numbers: Any) -> Any:
    leaves, structure = jax.tree.flatten(numbers)
    return structure, [np.shape(leaf) for leaf in leaves]


def checked_region(region: Any, trainable: Any) -> tuple[Any, Any]:
    """The numbers of its two corners, each leaf with a row for each, and the other leaves."""
    if type(region) not in (tuple, list) or len(region) != 2:
        raise TypeError(
            f"`region` must be a pair (lower, upper) of pytrees shaped like x; got {region!r}."
        )
    if type(region) is list and all(type(side) is tuple for side in region):
        raise TypeError(
            "`region` is (lower, upper), and not a pair for each variable as in SciPy. Pass "
            "tuple(np.transpose(pairs))."
        )
    (lower, others), (upper, _) = (split_variables(side, "region", trainable) for side in region)
    if _shapes(lower) != _shapes(upper):
        raise ValueError(
            "The two sides of `region` must both be shaped like x; got "
            f"{jax.tree.map(np.shape, lower)} and {jax.tree.map(np.shape, upper)}."
        )
    sides = jax.tree.leaves(lower), jax.tree.leaves(upper)
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(sides)):
        low, high = (_entries(side) for side in jax.device_get(sides))
        if not np.all(np.isfinite(low) & np.isfinite(high)):
            raise ValueError(
                "`region` must be finite, since starts are drawn there. A run may still leave it."
            )
        if np.any(low > high) or np.all(low == high):
            raise ValueError(
                f"`region` is empty: its lower side must be below its upper one; got {region!r}."
            )

    def stacked(low: Any, high: Any) -> Any:
        return jnp.stack([low, high.astype(low.dtype)])

    return jax.tree.map(stacked, as_floats(lower), as_floats(upper)), others


def _entries(leaves: list[Any]) -> np.ndarray:
    parts = [part(leaf) for leaf in leaves for part in (np.real, np.imag)]
    return np.concatenate([np.asarray(part, float).ravel() for part in parts])


def checked_starts(x0: Any, corners: Any, trainable: Any) -> Any:
    """The numbers of one start or of a batch, with a row for each."""
    numbers = as_floats(split_variables(x0, "x0", trainable)[0])
    (structure, shapes), wanted = _shapes(numbers), _shapes(corners)
    if structure == wanted[0] and shapes == [shape[1:] for shape in wanted[1]]:
        return jax.tree.map(lambda leaf: leaf[None], numbers)
    if structure == wanted[0] and shapes == [shapes[0][:1] + shape[1:] for shape in wanted[1]]:
        return numbers
    raise ValueError(
        "`x0` must be shaped like a side of `region`, or have one more leading axis on each "
        f"array; got {jax.tree.map(np.shape, numbers)} for "
        f"{jax.tree.map(lambda leaf: leaf.shape[1:], corners)}."
    )
