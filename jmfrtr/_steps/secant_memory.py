"""Two forms of the BFGS inverse H ≈ B⁻¹, in the buffers that Lanczos uses later."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._plumbing.loops import short_loop
from jmfrtr._plumbing.vectors import dot, matmul, row, select, with_row

MAX_FUSED = 32  # beyond this, XLA splits a sum into pieces, and is four times as slow
LEAST_ROWS = 9  # for two pairs
SUMS_KEPT, MERIT_KEPT = 0.95, 0.8  # at each pair
LEAST_MERIT = 1.0
FLOOR = 1e-6  # of the mean square, for a variable that does not move


class Diagonal(NamedTuple):
    """H₀ of the limited form, and the fading sums of squares that it is learnt from."""

    entries: Array
    of_s: Array
    of_y: Array
    merit: Array


class Memory(NamedTuple):
    rows: Array
    weights: Array  # 1/sᵀy for each pair
    updates: Array
    diagonal: Diagonal | None = None  # between walks it lies in the rows and weights


class Pair(NamedTuple):
    """A step and the change in the gradient, which is to be stretched until sᵀy = `curvature`."""

    s: Array
    y: Array
    sy: Array
    curvature: Array


class Form(NamedTuple):
    steps: int  # in one iteration, which is also the span over which progress is judged
    opened: Callable[[Memory, Array, Array], Memory]  # with H = factor·I, where the flag is set
    times: Callable[[Memory, Array], Array]
    # (memory, pair, learns, factor): if it does not learn, H is multiplied by the factor.
    update: Callable[[Memory, Pair, Array, Array], Memory]


def _finite(array: Array) -> Array:
    """Lanczos multiplies the rows that it has not yet filled by zero, which must give zero."""
    return jnp.where(jnp.isfinite(array), array, 0)


def _dense_opened(memory: Memory, factor: Array, where: Array) -> Memory:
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


DENSE = Form(50, _dense_opened, _dense_times, _dense_update)


# The limited form stores H₀ in row 0, then s and y of each pair, and the two sums in the last rows.


def _limited_opened(memory: Memory, factor: Array, where: Array) -> Memory:
    rows, zeros = memory.rows, jnp.zeros_like(memory.rows[0])
    stored = Diagonal(rows[0], rows[-2], rows[-1], memory.weights[-1])
    first = Diagonal(zeros + factor, zeros, zeros, jnp.zeros_like(factor))
    return memory._replace(diagonal=select(where, first, stored))


def closed(memory: Memory) -> Memory:
    """With all in its buffers. Read from there in a walk, rows would make XLA copy the whole."""
    rows, weights, updates, diagonal = memory
    if diagonal is None:
        return memory._replace(rows=_finite(rows))
    for index, vector in zip((0, len(rows) - 2, len(rows) - 1), diagonal[:3], strict=True):
        rows = with_row(rows, jnp.int32(index), _finite(vector))
    weights = with_row(weights, jnp.int32(len(weights) - 1), diagonal.merit)
    return Memory(rows, _finite(weights), updates)


def _limited_times(pairs: int, memory: Memory, v: Array) -> Array:
    """Nocedal's two loops. One slot more than the pairs takes a pair that is not learnt."""
    rows, weights, updates, diagonal = memory
    assert diagonal is not None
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
    return short_loop(
        slots - 1, lambda carry: carry[0] > 0, forwards, (count, diagonal.entries * v)
    )[1]


def _limited_update(pairs: int, memory: Memory, pair: Pair, learns: Array, factor: Array) -> Memory:
    s, y, sy = pair.s, (pair.curvature / pair.sy) * pair.y, pair.curvature
    rows, weights, updates, old = memory
    assert old is not None
    slot = updates % (pairs + 1)
    return Memory(
        rows=with_row(with_row(rows, 2 * slot + 1, _finite(s)), 2 * slot + 2, _finite(y)),
        weights=with_row(weights, slot, jnp.where(learns, 1 / sy, 0)),
        updates=updates + learns.astype(jnp.int32),
        diagonal=select(
            learns, _next_diagonal(old, s, y, sy), old._replace(entries=factor * old.entries)
        ),
    )


def _next_diagonal(old: Diagonal, s: Array, y: Array, sy: Array) -> Diagonal:
    """A multiple of the learnt diagonal while that has merit, and otherwise of I.

    What is learnt is the size of each sᵢ over that of yᵢ. It saves most of the steps where the
    variables differ in scale, but costs many where they are correlated. So each new pair first
    tests it: the merit is the mean log of how much better it aligns y with s than I does.
    """
    learnt = jnp.where((old.of_s > 0) & (old.of_y > 0), jnp.sqrt(old.of_s / old.of_y), 1)
    ss, yy, expected = dot(s, s), dot(y, y), dot(y, learnt * y)
    gain = jnp.log(ss / dot(s, s / learnt) * (yy / expected))
    merit = MERIT_KEPT * old.merit + (1 - MERIT_KEPT) * jnp.where(jnp.isfinite(gain), gain, 0)
    return Diagonal(
        entries=jnp.where(merit > LEAST_MERIT, learnt * (sy / expected), sy / yy),
        of_s=SUMS_KEPT * old.of_s + (s**2 + FLOOR * ss / s.size) * (1 / sy),
        of_y=SUMS_KEPT * old.of_y + (y**2 + FLOOR * yy / y.size) * (1 / sy),
        merit=merit,
    )


def limited(pairs: int, rows: int) -> Form:
    """With as many of the `pairs` as fit into the `rows`."""
    pairs = min(pairs, (rows - 5) // 2)
    times, update = partial(_limited_times, pairs), partial(_limited_update, pairs)
    return Form(max(20, 3 * pairs), _limited_opened, times, update)
