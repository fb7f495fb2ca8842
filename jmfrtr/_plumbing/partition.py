"""Part the arrays of a pytree from its other leaves."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.tree_util import PyTreeDef

_TRACED = (jax.Array, np.ndarray, np.generic, float, complex)


def is_ref(leaf: Any) -> bool:
    if isinstance(leaf, jax.core.Tracer):
        return isinstance(jax.typeof(leaf), jax.ref.AbstractRef)
    return isinstance(leaf, jax.Ref)


def is_traced(leaf: Any) -> bool:
    """Arrays and Python floats are traced. Python integers may be shapes, so they are not."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, _TRACED) and not is_ref(leaf)


def is_staging() -> bool:
    """Whether an enclosing `jit` or loop records operations instead of running them."""
    # An operation that does nothing, and so costs no trip to a device.
    return isinstance(checkpoint_name(0.0, ""), jax.core.Tracer)


def is_eager(tree: Any) -> bool:
    """Whether a call with these arguments is outside all of JAX's transformations."""
    return not (any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(tree)) or is_staging())


class Skeleton(NamedTuple):
    """A pytree without its traced leaves."""

    structure: PyTreeDef
    static: tuple[Any, ...]  # None, which is never a leaf, marks the place of an array

    def fill(self, arrays: Sequence[Any]) -> Any:
        remaining = iter(arrays)
        return self.structure.unflatten(
            next(remaining) if leaf is None else leaf for leaf in self.static
        )


def partition(tree: Any, settings: Sequence[bool] = ()) -> tuple[list[Any], Skeleton]:
    """A Python float that `settings` marks stays in the skeleton."""
    leaves, structure = jax.tree.flatten(tree)
    static = tuple(
        None if is_traced(leaf) and not (is_setting and type(leaf) in (float, complex)) else leaf
        for leaf, is_setting in itertools.zip_longest(leaves, settings)
    )
    arrays = [leaf for leaf, other in zip(leaves, static, strict=True) if other is None]
    return arrays, Skeleton(structure, static)
