"""Forms of the BFGS inverse H ≈ B⁻¹: a dense matrix, or the last few pairs over an H₀."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jmfrtr._algebra.products import matmul
from jmfrtr._core.secant import kronecker
from jmfrtr._plumbing.vectors import dot, select, with_row
from jmfrtr._tracing.variables import Layout

MAX_DENSE_MEMORY = 64  # variables; beyond, pairs over a learnt diagonal are cheaper and as good
MAX_FUSED = 32  # beyond this, XLA splits a sum into pieces, and is four times as slow
# These were chosen on the timed workloads.
USUAL_PAIRS, FEW_PAIRS = 10, 3
MODEL_PAIRS = 30
MAX_CACHED = 2**13  # variables; beyond this, the passes over the pairs wait for memory
WORK_PER_PAIR = 32  # operations in f, for each variable, that make one more pair worth its passes
SUMS_KEPT, MERIT_KEPT = 0.95, 0.8  # the shares of the diagonal's evidence that outlast a pair
LEAST_MERIT = 1.0
FLOOR = 1e-6  # of the mean square, for a variable that does not move


class Pair(NamedTuple):
    s: Array  # a step
    y: Array  # the change in the gradient along it
    sy: Array
    curvature: Array  # y is to be stretched until sᵀy is this
    learns: Array  # if not, H is only multiplied by `growth`
    growth: Array


class Dense(NamedTuple):
    matrix: Array
    updates: Array

    @property
    def span(self) -> int:
        """The steps that count as one iteration."""
        return 50

    def times(self, v: Array) -> Array:
        return (
            jnp.sum(self.matrix * v[:, None], 0) if v.size <= MAX_FUSED else matmul(v, self.matrix)
        )

    def updated(self, pair: Pair) -> "Dense":
        """Self-scaled after Al-Baali, since BFGS is slow to correct an H that is too small."""
        s, image = pair.s, self.times(pair.y)
        # No division here waits for another, which for few variables is much of the time.
        expected, weight, stretched_weight = dot(pair.y, image), 1 / pair.sy, 1 / pair.curvature
        misfit = (pair.sy * stretched_weight) * (pair.sy / expected)
        scale = jnp.where(self.updates == 0, misfit, jnp.maximum(misfit, 1))
        along_s = 0.5 * (stretched_weight + scale * weight * (weight * expected))
        w = jnp.where(pair.learns, along_s * s - (scale * weight) * image, 0)
        matrix = jnp.where(pair.learns, scale, pair.growth) * self.matrix
        matrix += s[:, None] * w[None] + w[:, None] * s[None]
        return Dense(matrix, self.updates + pair.learns.astype(jnp.int32))


class Diagonal(NamedTuple):
    """H₀ of the limited form, and the fading sums of squares that it is learnt from."""

    entries: Array
    of_s: Array
    of_y: Array
    merit: Array  # the mean log of how much better the learnt diagonal aligns y with s than I does

    def times(self, v: Array) -> Array:
        return self.entries * v

    def updated(
        self, s: Array, y: Array, sy: Array, learns: Array, growth: Array, count: Array
    ) -> "Diagonal":
        grown = self._replace(entries=growth * self.entries)
        return select(learns, _next_diagonal(self, s, y, sy), grown)


class Limited(NamedTuple):
    """L-BFGS in the compact form of Byrd, Nocedal and Schnabel (1994), which needs no loop."""

    steps: Array  # S, one a row, in a ring
    changes: Array  # Y
    curvatures: Array  # sᵀy of each pair
    inverse: Array  # R⁻¹, where R holds sᵢᵀyⱼ if pair i is no newer than pair j
    diagonal: Diagonal | kronecker.Kronecker  # H₀
    updates: Array

    @property
    def span(self) -> int:
        return max(20, 3 * len(self.steps))

    def times(self, v: Array) -> Array:
        a = matmul(self.inverse, matmul(self.steps, v))
        r = self.diagonal.times(v - matmul(a, self.changes))
        b = matmul(self.curvatures * a - matmul(self.changes, r), self.inverse)
        return r + matmul(b, self.steps)

    def updated(self, pair: Pair) -> "Limited":
        """A pair that is not learnt leaves its place empty, so the large buffers need no mask."""
        s, sy = jnp.where(pair.learns, pair.s, 0), pair.curvature
        y = jnp.where(pair.learns, (sy / pair.sy) * pair.y, 0)
        place = self.updates % len(self.steps)
        steps, changes = with_row(self.steps, place, s), with_row(self.changes, place, y)
        is_new = jnp.arange(len(steps), dtype=jnp.int32) == place
        # Dropping the oldest pair drops its row and column of R⁻¹ too, since R is triangular.
        kept = jnp.where(is_new[:, None] | is_new[None], 0, self.inverse)
        column = jnp.where(is_new, 1, -matmul(kept, matmul(steps, y))) / sy
        return Limited(
            steps,
            changes,
            jnp.where(is_new, jnp.where(pair.learns, sy, 0), self.curvatures),
            jnp.where(is_new[None] & pair.learns, column[:, None], kept),
            self.diagonal.updated(s, y, sy, pair.learns, pair.growth, self.updates),
            self.updates + pair.learns.astype(jnp.int32),
        )


def _next_diagonal(old: Diagonal, s: Array, y: Array, sy: Array) -> Diagonal:
    """A multiple of the learnt diagonal while that has merit, and otherwise of I.

    What is learnt is the size of each sᵢ over that of yᵢ. It saves most of the steps where the
    variables differ in scale, but costs many where they are correlated. So each new pair tests it.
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


Memory = Dense | Limited


def empty_memory(like: Array, rows: int, work: int) -> Memory | None:
    """H = I, in a form that fits `rows` vectors, or None. `work` counts the operations in f."""
    n, none = like.size, jnp.int32(0)
    if n <= min(MAX_DENSE_MEMORY, rows):
        return Dense(jnp.eye(n, dtype=like.dtype), none)
    pairs = max(USUAL_PAIRS if n <= MAX_CACHED else FEW_PAIRS, work // (WORK_PER_PAIR * n))
    zeros = jnp.zeros(n, like.dtype)
    return _limited(Diagonal(zeros + 1, zeros, zeros, jnp.zeros((), like.dtype)), like, pairs, rows)


def model_memory(layout: Layout, like: Array, rows: int, work: int) -> Limited | None:
    """The form that knows the shapes of the leaves, if f is costly enough to pay for it."""
    room = (rows - 2 * FEW_PAIRS - 3) * like.size
    stacks = kronecker.stacks_of(layout, work, room) if like.size > MAX_DENSE_MEMORY else None
    return _limited(kronecker.identity(stacks, like), like, MODEL_PAIRS, rows) if stacks else None


def _limited(diagonal: Any, like: Array, pairs: int, rows: int) -> Limited | None:
    """With as many of these pairs as fit beside H₀."""
    n, pairs = like.size, min(pairs, rows)
    room = rows * n - sum(leaf.size for leaf in jax.tree.leaves(diagonal))
    while pairs > 0 and 2 * pairs * n + pairs * (pairs + 1) > room:
        pairs -= 1
    if pairs < 2:
        return None

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, like.dtype)

    buffers = zeros(pairs, n), zeros(pairs, n), zeros(pairs), zeros(pairs, pairs)
    return Limited(*buffers, diagonal, jnp.int32(0))
