"""A = G·S·Gᵀ, with G lower triangular and S a diagonal of signs, by the steps of a `Schedule`.

There is no pivoting, which suits a matrix that is definite or quasi-definite. It is plain JAX,
so it runs on any device and under any transformation. Given `Twofold` entries of at most 1, it
computes with those, and rounds only the factors.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jmfrtr._algebra.twofold import Twofold, exactly, inverse_root, normalized, on_a_grid, rounded
from jmfrtr._sparse.schedule import Schedule

Numbers = Any  # an array, or a `Twofold`


class Factors(NamedTuple):
    tiles: Array  # in the order of the sweep, with their signs
    pivots: Array  # D of A = LDLᵀ, for each slot


def _at(array: Numbers, rows: Array) -> Numbers:
    found = jax.tree.map(
        lambda a: a.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False), array
    )
    return normalized(found) if isinstance(found, Twofold) else found


def _less(array: Numbers, rows: Array, amounts: Numbers) -> Numbers:
    return jax.tree.map(
        lambda a, b: a.at[rows].add(-b, mode="promise_in_bounds", wrap_negative_indices=False),
        array,
        on_a_grid(amounts) if isinstance(amounts, Twofold) else amounts,
    )


def _slice(array: Numbers, index: Array, axis: int, keepdims: bool = True) -> Numbers:
    return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, index, axis, keepdims), array)


def _where(condition: Array, array: Numbers, otherwise: Numbers) -> Numbers:
    return jax.tree.map(functools.partial(jnp.where, condition), array, otherwise)


def _like(kind: Numbers, array: Array) -> Numbers:
    return exactly(array) if isinstance(kind, Twofold) else array


def _sum_of_slices(a: Numbers, b: Numbers, axis: int) -> Numbers:
    """Σ a·b along an axis. Written out, a short sum runs five times as fast as a reduction."""
    if isinstance(a, Twofold):  # written out, this would take long to compile

        def term(k: Any) -> Twofold:
            return _slice(a, k, axis, False) * _slice(b, k, axis, False)

        return lax.fori_loop(1, a.high.shape[axis], lambda k, total: total + term(k), term(0))
    parts = (
        [lax.index_in_dim(c, k, axis, keepdims=False) for k in range(c.shape[axis])] for c in (a, b)
    )
    return functools.reduce(jnp.add, map(jnp.multiply, *parts))


def no_factors(schedule: Schedule, dtype: Any) -> Factors:
    (steps, _, width), size = schedule.sweep.shape, schedule.size
    tiles = jnp.zeros((steps, width, size, size), dtype)
    return Factors(tiles, jnp.ones(schedule.diagonal * size, dtype))


def factorize(schedule: Schedule, places: Array, entries: Numbers, diagonal: Array) -> Factors:
    """A is diag(`diagonal`), plus `entries` at their `places` in one triangle."""
    size, count, dtype = schedule.size, schedule.diagonal, diagonal.dtype
    padded = jnp.ones(count * size, dtype).at[schedule.slots].set(diagonal).reshape(count, size, 1)
    store = jnp.zeros((schedule.tiles, size, size), dtype)
    store = store.at[:count].set(padded * jnp.eye(size, dtype=dtype)[None])
    flat = on_a_grid(exactly(store.ravel())) if isinstance(entries, Twofold) else store.ravel()
    store = jax.tree.map(lambda a: a.reshape(-1, size, size), _less(flat, places, -entries))

    # Each step begins by writing what the last one found. Were it to read the store and then write
    # to it, XLA might copy the whole store.
    def step(carry: tuple[Array, ...], indices: tuple[Array, Array]) -> tuple[tuple, None]:
        (store, pivots, targets, changes), (chosen, (new_targets, left, right, own)) = (
            carry,
            indices,
        )
        store = _less(store, targets, changes)
        inverses, found = _inverse_roots(_at(store, chosen), chosen < count)
        store = jax.tree.map(
            lambda a, b: a.at[chosen].set(b, mode="promise_in_bounds"), store, inverses
        )
        pivots = pivots.at[jnp.where(chosen < count, chosen, count + 1)].set(
            found, mode="promise_in_bounds"
        )
        signs = jnp.sign(_at(pivots, own))[:, :, None]
        signed = jax.tree.map(lambda part: part * signs, _at(store, left))
        changes = _sum_of_slices(_at(store, right)[..., None], signed[:, :, None], 1)
        return (store, pivots, new_targets, changes), None

    targets = schedule.products[0, 0]
    nothing = jax.tree.map(lambda part: 0 * part, _at(store, targets))
    start = store, jnp.full((count + 2, size), -1, dtype), targets, nothing
    store, pivots, _, _ = lax.scan(step, start, (schedule.pivots, schedule.products))[0]
    signs = jnp.sign(_at(pivots, schedule.sweep[:, 3]))[..., None]
    return Factors(_at(rounded(store), schedule.sweep[:, 1]) * signs, pivots[:count].ravel())


def _inverse_roots(tiles: Numbers, are_real: Array) -> tuple[Numbers, Array]:
    """G⁻¹ and the pivots of each tile, from its lower triangle, by Gauss's elimination."""
    zeros, are_real = jnp.zeros_like(rounded(tiles)), are_real[:, None, None]
    size = zeros.shape[-1]
    ones, rows = jnp.eye(size, dtype=zeros.dtype)[None], jnp.arange(size, dtype=jnp.int32)[None]
    identity, zero = _like(tiles, ones + zeros), _like(tiles, jnp.zeros((), zeros.dtype))

    def eliminate(carry: tuple[Numbers, Numbers], k: Array) -> tuple[tuple[Numbers, Numbers], None]:
        rest, inverse = carry
        column = _slice(rest, k, 1)
        below = _where(rows[None] > k, column, zero)
        factors = below / _slice(column, k, 2)
        inverse -= factors * _slice(inverse, k, 2)
        return (rest - factors * jax.tree.map(jnp.matrix_transpose, below), inverse), None

    start = _where(are_real, tiles, identity), identity
    (rest, inverse), _ = lax.scan(eliminate, start, rows[0, :-1])
    pivots = jax.tree.map(lambda part: jnp.sum(part * ones, axis=1), rest)
    return _where(are_real, inverse * inverse_root(pivots)[:, None], zero), rounded(pivots)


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
