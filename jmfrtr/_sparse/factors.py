"""A = G·S·Gᵀ, with G lower triangular and S a diagonal of signs, by the steps of a `Schedule`.

There is no pivoting, which suits a matrix that is definite or quasi-definite. It is plain JAX,
so it runs on any device and under any transformation.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jmfrtr._sparse.schedule import Schedule


class Factors(NamedTuple):
    tiles: Array  # in the order of the sweep, with their signs
    pivots: Array  # D of A = LDLᵀ, for each slot


def _at(array: Array, rows: Array) -> Array:
    return array.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _less(array: Array, rows: Array, amounts: Array) -> Array:
    return array.at[rows].add(-amounts, mode="promise_in_bounds", wrap_negative_indices=False)


def _sum_of_slices(a: Array, b: Array, axis: int) -> Array:
    """Σ a·b along an axis. Written out, a short sum runs five times as fast as a reduction."""
    parts = (
        [lax.index_in_dim(c, k, axis, keepdims=False) for k in range(c.shape[axis])] for c in (a, b)
    )
    return functools.reduce(jnp.add, map(jnp.multiply, *parts))


def no_factors(schedule: Schedule, dtype: Any) -> Factors:
    (steps, _, width), size = schedule.sweep.shape, schedule.size
    tiles = jnp.zeros((steps, width, size, size), dtype)
    return Factors(tiles, jnp.ones(schedule.diagonal * size, dtype))


def factorize(schedule: Schedule, places: Array, entries: Array, diagonal: Array) -> Factors:
    """A is diag(`diagonal`), plus `entries` at their `places` in one triangle."""
    size, count, dtype = schedule.size, schedule.diagonal, diagonal.dtype
    padded = jnp.ones(count * size, dtype).at[schedule.slots].set(diagonal).reshape(count, size, 1)
    store = jnp.zeros((schedule.tiles, size, size), dtype)
    store = store.at[:count].set(padded * jnp.eye(size, dtype=dtype)[None])
    store = _less(store.ravel(), places, -entries).reshape(store.shape)

    # Each step begins by writing what the last one found. Were it to read the store and then write
    # to it, XLA might copy the whole store.
    def step(carry: tuple[Array, ...], indices: tuple[Array, Array]) -> tuple[tuple, None]:
        (store, pivots, targets, changes), (chosen, (new_targets, left, right, own)) = (
            carry,
            indices,
        )
        store = _less(store, targets, changes)
        inverses, found = _inverse_roots(_at(store, chosen), chosen < count)
        store = store.at[chosen].set(inverses, mode="promise_in_bounds")
        pivots = pivots.at[jnp.where(chosen < count, chosen, count + 1)].set(
            found, mode="promise_in_bounds"
        )
        signed = _at(store, left) * jnp.sign(_at(pivots, own))[:, :, None]
        changes = _sum_of_slices(_at(store, right)[..., None], signed[:, :, None], 1)
        return (store, pivots, new_targets, changes), None

    targets = schedule.products[0, 0]
    start = store, jnp.full((count + 2, size), -1, dtype), targets, 0 * _at(store, targets)
    store, pivots, _, _ = lax.scan(step, start, (schedule.pivots, schedule.products))[0]
    tiles = (
        _at(store, schedule.sweep[:, 1]) * jnp.sign(_at(pivots, schedule.sweep[:, 3]))[..., None]
    )
    return Factors(tiles, pivots[:count].ravel())


def _inverse_roots(tiles: Array, are_real: Array) -> tuple[Array, Array]:
    """G⁻¹ and the pivots of each tile, from its lower triangle, by Gauss's elimination."""
    size = tiles.shape[-1]
    identity = jnp.eye(size, dtype=tiles.dtype)[None]
    rest = jnp.where(are_real[:, None, None], tiles, identity)
    rows = jnp.arange(size, dtype=jnp.int32)[None]

    def eliminate(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        rest, inverse = carry
        column = lax.dynamic_index_in_dim(rest, k, 1)
        below = jnp.where(rows[None] > k, column, 0)
        factors = below / lax.dynamic_index_in_dim(column, k, 2)
        inverse -= factors * lax.dynamic_index_in_dim(inverse, k, 2)
        return (rest - factors * below.mT, inverse), None

    (rest, inverse), _ = lax.scan(eliminate, (rest, identity + 0 * rest), rows[0, :-1])
    pivots = jnp.sum(rest * identity, axis=1)
    inverse *= lax.rsqrt(jnp.abs(pivots))[:, None]
    return jnp.where(are_real[:, None, None], inverse, 0), pivots


def solve(schedule: Schedule, factors: Factors, right: Array) -> Array:
    size, count = schedule.size, schedule.diagonal

    def sweep(vector: Array, backwards: bool) -> Array:
        def step(carry: tuple[Array, ...], rows: tuple[Array, Array]) -> tuple[tuple, None]:
            vector, (tiles, (ends, _, starts, _)) = _less(*carry), rows
            if backwards:
                return (vector, starts, _sum_of_slices(tiles, _at(vector, ends)[:, None], 2)), None
            return (vector, ends, _sum_of_slices(tiles, _at(vector, starts)[..., None], 1)), None

        idle = schedule.sweep[0, 0]
        start = vector, idle, jnp.zeros((idle.size, size), vector.dtype)
        return _less(*lax.scan(step, start, (factors.tiles, schedule.sweep), reverse=backwards)[0])

    length = count * size
    vector = jnp.zeros(2 * length + size, right.dtype).at[schedule.slots].set(right)
    image = sweep(vector.reshape(-1, size), False).ravel()[length : 2 * length]
    vector = jnp.pad(image * jnp.sign(factors.pivots), (length, size))
    return sweep(vector.reshape(-1, size), True).ravel()[schedule.slots]
