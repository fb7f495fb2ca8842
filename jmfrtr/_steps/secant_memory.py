"""Two forms of the BFGS inverse H ≈ B⁻¹, in the buffers that Lanczos uses later."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._plumbing.loops import short_loop
from jmfrtr._plumbing.vectors import dot, matmul, row, with_row

MAX_FUSED = 32  # beyond this, XLA splits a sum into pieces, and is four times as slow
LEAST_ROWS = 7  # for two pairs


class Memory(NamedTuple):
    rows: Array
    weights: Array  # 1/sᵀy for each pair
    updates: Array


class Pair(NamedTuple):
    """A step and the change in the gradient, which is to be stretched until sᵀy = `curvature`."""

    s: Array
    y: Array
    sy: Array
    curvature: Array


class Form(NamedTuple):
    steps: int  # in one iteration, which is also the span over which progress is judged
    first: Callable[[Memory, Array, Array], Memory]  # H = factor·I, where the flag is set
    times: Callable[[Memory, Array], Array]
    # (memory, pair, learns, factor): if it does not learn, H is multiplied by the factor.
    update: Callable[[Memory, Pair, Array, Array], Memory]


def _dense_first(memory: Memory, factor: Array, where: Array) -> Memory:
    identity = jnp.eye(len(memory.rows), dtype=factor.dtype)
    return memory._replace(rows=jnp.where(where, factor * identity, memory.rows))


def _dense_times(memory: Memory, v: Array) -> Array:
    if v.size <= MAX_FUSED:
        return jnp.sum(memory.rows * v[:, None], 0)
    return matmul(v, memory.rows)


def _dense_update(memory: Memory, pair: Pair, learns: Array, factor: Array) -> Memory:
    """Self-scaled after Al-Baali: BFGS soon corrects an H that is too large, but not too small."""
    s, image = pair.s, _dense_times(memory, pair.y)
    # No division here waits for another, which for few variables is much of the time.
    expected, weight, stretched_weight = dot(pair.y, image), 1 / pair.sy, 1 / pair.curvature
    misfit = (pair.sy * stretched_weight) * (pair.sy / expected)
    scale = jnp.where(memory.updates == 0, misfit, jnp.maximum(misfit, 1))
    along_s = 0.5 * (stretched_weight + scale * weight * (weight * expected))
    w = jnp.where(learns, along_s * s - (scale * weight) * image, 0)
    rows = (
        jnp.where(learns, scale, factor) * memory.rows + s[:, None] * w[None] + w[:, None] * s[None]
    )
    return Memory(rows, memory.weights, memory.updates + learns.astype(jnp.int32))


DENSE = Form(50, _dense_first, _dense_times, _dense_update)


# The limited form keeps a diagonal H₀ in row 0, and then s and y of each pair.


def _limited_first(memory: Memory, factor: Array, where: Array) -> Memory:
    diagonal = jnp.full_like(memory.rows[0], factor)
    return memory._replace(rows=with_row(memory.rows, jnp.int32(0), diagonal, where))


def _limited_times(pairs: int, memory: Memory, v: Array) -> Array:
    """Nocedal's two loops. One slot more than the pairs takes a pair that is not learnt."""
    rows, weights, updates = memory
    count, slots = jnp.minimum(updates, pairs), pairs + 1

    def backwards(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        age, v, shares = carry
        slot = (updates - 1 - age) % slots
        share = row(weights, slot) * dot(row(rows, 2 * slot + 1), v)
        return age + 1, v - share * row(rows, 2 * slot + 2), with_row(shares, age, share)

    def forwards(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        age, v = carry[0] - 1, carry[1]
        slot = (updates - 1 - age) % slots
        share = row(shares, age) - row(weights, slot) * dot(row(rows, 2 * slot + 2), v)
        return age, v + share * row(rows, 2 * slot + 1)

    start = jnp.int32(0), v, jnp.zeros(slots, v.dtype)
    _, v, shares = short_loop(slots - 1, lambda carry: carry[0] < count, backwards, start)
    return short_loop(slots - 1, lambda carry: carry[0] > 0, forwards, (count, rows[0] * v))[1]


def _limited_update(pairs: int, memory: Memory, pair: Pair, learns: Array, factor: Array) -> Memory:
    """H₀ is learnt too, as the diagonal of the BFGS update (Gilbert and Lemaréchal, 1989)."""
    s, y, sy = pair.s, (pair.curvature / pair.sy) * pair.y, pair.curvature
    old, slot = memory.rows[0], memory.updates % (pairs + 1)
    pulled = s / old
    kept = 1 - s * pulled * (1 / dot(s, pulled))
    new = old * (sy / (kept * dot(y, old * y) + old * y**2))
    diagonal = jnp.where(learns & (new > 0) & jnp.isfinite(new), new, factor * old)
    rows = with_row(memory.rows, jnp.int32(0), diagonal)
    rows = with_row(with_row(rows, 2 * slot + 1, s), 2 * slot + 2, y)
    weights = with_row(memory.weights, slot, jnp.where(learns, 1 / sy, 0))
    return Memory(rows, weights, memory.updates + learns.astype(jnp.int32))


def limited(pairs: int, rows: int) -> Form:
    """With as many of the `pairs` as fit into the `rows`."""
    pairs = min(pairs, (rows - 3) // 2)
    times, update = partial(_limited_times, pairs), partial(_limited_update, pairs)
    return Form(max(20, 3 * pairs), _limited_first, times, update)
