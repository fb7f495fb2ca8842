"""Arithmetic on flat vectors that does not overflow."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jmfrtr._plumbing.sharding import vary, varying_axes

LinearMap = Callable[[Array], Array]
Tree = TypeVar("Tree")


def epsilon(array: Any) -> float:
    return float(jnp.finfo(array.dtype).eps)


def known(size: Any) -> int:
    """A size to choose a strategy by. One that is symbolic, in an export, counts as large."""
    return size if isinstance(size, int) else 10**6


def frozen(tree: Tree) -> Tree:
    """The same arrays, with no derivative."""
    return jax.tree.map(
        lambda a: lax.stop_gradient(a) if isinstance(a, jax.core.Tracer) else a, tree
    )


def resolution(fun: Array, like: Array) -> Array:
    """The least change in f that is more than rounding or underflow."""
    form = jnp.finfo(fun.dtype)
    return (8 * form.eps * jnp.abs(fun) + form.tiny / form.eps).astype(like.dtype)


def dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b)


def largest(v: Array) -> Array:
    return jnp.max(jnp.abs(v))


def nonzero(denominator: Array) -> Array:
    """A denominator with 1 in place of 0, for quotients that are 0 or unused there."""
    return lax.select(denominator == 0, lax.full_like(denominator, 1), denominator)


def power_of_two(v: Array) -> Array:
    """The next one above, by which a number can be multiplied exactly."""
    return jnp.ldexp(jnp.ones_like(v), jnp.frexp(v)[1])


def norm(v: Array, dual: Array | None = None, size: Array | None = None) -> Array:
    """√(vᵀ·dual), by default ‖v‖₂. Dividing by a typical `size` keeps the squares in range."""
    # The reciprocal of a size above 1/tiny is subnormal, and would be flushed to zero.
    tiny = float(jnp.finfo(v.dtype).tiny)
    size = jnp.clip(largest(v) if size is None else size, 2 * tiny, 0.5 / tiny)
    unit = v / size
    return size * jnp.sqrt(dot(unit, unit if dual is None else dual / size))


def select(condition: ArrayLike, if_true: Tree, if_false: Tree) -> Tree:
    """`where` with one scalar condition over whole pytrees."""
    return jax.tree.map(
        lambda a, b: a if a is b else lax.select(condition, a, b), if_true, if_false
    )


def masked(linear: LinearMap, free: Array) -> LinearMap:
    """The map on the free variables alone."""
    return lambda v: jnp.where(free, linear(jnp.where(free, v, 0)), 0)


def row(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def with_row(array: Array, index: Array, value: Array, where: Array | None = None) -> Array:
    if where is not None:
        value = lax.select(where, value, row(array, index))
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def unit_vectors(like: Array, count: int | None = None) -> Array:
    """The first rows of the identity, each with the type of this vector."""
    return vary(jnp.eye(count or like.size, like.size, dtype=like.dtype), varying_axes(like))


def pseudo_random(like: Array, seed: ArrayLike = 0) -> Array:
    """A fixed vector with random signs and sizes in [0.5, 1).

    An integer hash of the index compiles to one fused kernel; jax.random adds a loop.
    """
    bits = lax.iota(jnp.uint32, like.size) + jnp.uint32(0x9E3779B9) * (jnp.uint32(seed) + 1)
    for _ in range(2):
        bits = (bits ^ (bits >> 16)) * jnp.uint32(0x045D9F3B)
    uniform = (bits >> 8).astype(like.dtype) / 2**24
    return lax.select(uniform < 0.5, uniform - 1, uniform)


def typical_size(widest: Array) -> Array:
    """The size to assume for a variable that is near zero: 1, unless all have stayed smaller."""
    return jnp.where(widest > epsilon(widest) ** 2, jnp.minimum(widest, 1), 1)
