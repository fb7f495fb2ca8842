"""H₀ for a model: a learnt diagonal, taken in a learnt basis along each axis of each leaf.

The basis of an axis holds the eigenvectors of Σ YYᵀ, where Y is the change in the leaf's gradient,
unfolded along that axis. Leaves of one shape are stacked, so they share their operations.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmfrtr._loops import if_any_lane, in_lane
from jmfrtr._plumbing.vectors import nonzero, select
from jmfrtr._tracing.variables import Layout

Shape = tuple[int, ...]

# These were chosen on the models of benchmarks/training.py.
KEPT = 0.92  # the share of the sums that outlasts a pair
RENEWAL, FIRST_RENEWAL = 10, 4  # pairs between new bases, and before the first
FLOOR = 1e-8  # of the mean square, for a direction that does not move
LEAST_WORK = 10**5  # operations in f; below, calling LAPACK costs more than f does
WORK_RATIO = 2  # of f to one change of basis, of which a step makes five
LEAST_SIDE = 8  # most variables must have a basis this large, or the rest is not worth its cost


class Stack(NamedTuple):
    """Where some arrays of one shape lie in the vector."""

    shape: Shape
    stretches: tuple[tuple[int, int], ...]  # the start and the end of each run of them
    turned: tuple[int, ...]  # the axes that have a basis

    @property
    def members(self) -> int:
        return sum(end - start for start, end in self.stretches) // math.prod(self.shape)


class Sums(NamedTuple):
    """What has been learnt of a stack. Each array has a row for each member."""

    bases: tuple[Array, ...]  # a vector in each column
    grams: tuple[Array, ...]
    of_s: Array  # the fading sums of squares, in the bases
    of_y: Array

    @property
    def entries(self) -> Array:
        def floored(sums: Array) -> Array:
            return sums + FLOOR * jnp.mean(sums, tuple(range(1, sums.ndim)), keepdims=True)

        of_s, of_y = floored(self.of_s), floored(self.of_y)
        return jnp.where((of_s > 0) & (of_y > 0), jnp.sqrt(of_s) * lax.rsqrt(of_y), 1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Kronecker:
    sums: tuple[Sums, ...]
    scale: Array
    stacks: tuple[Stack, ...] = dataclasses.field(metadata={"static": True})

    def times(self, v: Array) -> Array:
        return self.scale * self._unscaled(v)

    def metric(self, v: Array) -> Array:
        """The same with a mean entry of 1, so that its lengths compare with plain ones."""
        return self._unscaled(v) * (v.size / sum(jnp.sum(sums.entries) for sums in self.sums))

    def _unscaled(self, v: Array) -> Array:
        pieces: dict[tuple[int, int], Array] = {}
        for stack, sums in zip(self.stacks, self.sums, strict=True):
            inside = sums.entries * _turned(stack, sums.bases, _gathered(stack, v))
            image = _turned(stack, sums.bases, inside, back=True).ravel()
            sizes = [end - start for start, end in stack.stretches]
            pieces |= dict(zip(stack.stretches, lax.split(image, sizes), strict=True))
        return jnp.concatenate([pieces[stretch] for stretch in sorted(pieces)])

    def updated(
        self, s: Array, y: Array, sy: Array, learns: Array, growth: Array, count: Array
    ) -> "Kronecker":
        """`count` pairs came before this one. One that is not learnt is zero."""
        unit = jnp.where(learns, lax.rsqrt(sy), 0)
        s, y, kept = unit * s, unit * y, jnp.where(learns, KEPT, 1).astype(s.dtype)

        def with_grams(stack: Stack, old: Sums) -> Sums:
            grams = (_gram(_gathered(stack, y), axis) for axis in stack.turned)
            pairs = zip(old.grams, grams, strict=True)
            return old._replace(grams=tuple(kept * gram + new for gram, new in pairs))

        olds = tuple(map(with_grams, self.stacks, self.sums))
        renews = learns & (count % RENEWAL == FIRST_RENEWAL)
        olds = if_any_lane(
            renews,
            lambda: select(in_lane(renews), tuple(map(_renewed, self.stacks, olds)), olds),
            olds,
        )
        news, expected = [], jnp.zeros_like(sy)
        for stack, old in zip(self.stacks, olds, strict=True):
            of_s, of_y = (_turned(stack, old.bases, _gathered(stack, v)) ** 2 for v in (s, y))
            news.append(old._replace(of_s=kept * old.of_s + of_s, of_y=kept * old.of_y + of_y))
            expected += jnp.sum(news[-1].entries * of_y)
        scale = jnp.where(learns, 1 / nonzero(expected), growth * self.scale)
        return Kronecker(tuple(news), scale, self.stacks)


def _gathered(stack: Stack, v: Array) -> Array:
    return jnp.concatenate([v[start:end] for start, end in stack.stretches]).reshape(
        -1, *stack.shape
    )


def _turned(stack: Stack, bases: tuple[Array, ...], arrays: Array, back: bool = False) -> Array:
    labels = list(range(arrays.ndim))
    for axis, basis in zip(stack.turned, bases, strict=True):
        old, new = axis + 1, arrays.ndim
        result = [new if label == old else label for label in labels]
        of_basis = [0, new, old] if back else [0, old, new]
        arrays = jnp.einsum(arrays, labels, basis, of_basis, result, precision="highest")
    return arrays


def _gram(arrays: Array, axis: int) -> Array:
    rows = jnp.moveaxis(arrays, axis + 1, 1).reshape(len(arrays), arrays.shape[axis + 1], -1)
    return jnp.einsum("bik,bjk->bij", rows, rows, precision="highest")


def _renewed(stack: Stack, old: Sums) -> Sums:
    """Each new direction inherits the sums of the old ones, by its share of each."""
    bases, overlaps = [], []
    for basis, gram in zip(old.bases, old.grams, strict=True):
        unit = gram / nonzero(jnp.max(gram, (1, 2), keepdims=True))
        new = lax.linalg.eigh(unit, symmetrize_input=False)[0]
        bases.append(jnp.where(jnp.all(jnp.isfinite(new)), new, basis))
        overlaps.append(jnp.einsum("bki,bkj->bij", basis, bases[-1], precision="highest") ** 2)
    of_s, of_y = (_turned(stack, tuple(overlaps), sums) for sums in (old.of_s, old.of_y))
    return Sums(tuple(bases), old.grams, of_s, of_y)


def _member_shape(shape: Shape) -> Shape:
    """Three axes of which the first is the shortest are taken for a stack of layers."""
    shape = tuple(side for side in shape if side > 1)
    return shape[1:] if len(shape) == 3 and shape[0] <= min(shape) else shape or (1,)


def stacks_of(layout: Layout, work: int, room: int) -> tuple[Stack, ...] | None:
    """None if f, of `work` operations, is too cheap. The bases may take `room` numbers."""
    if work < LEAST_WORK:
        return None
    stretches: dict[Shape, list[tuple[int, int]]] = {}
    for shape, size, end in zip(layout.shapes, layout.sizes, np.cumsum(layout.sizes), strict=True):
        if size:
            stretches.setdefault(_member_shape(shape), []).append((int(end) - size, int(end)))
    plain = [Stack(shape, tuple(each), ()) for shape, each in stretches.items()]

    def up_to(longest: int) -> list[Stack]:
        def axes(shape: Shape) -> tuple[int, ...]:
            return tuple(
                i for i, side in enumerate(shape) if 1 < side <= longest and len(shape) > 1
            )

        return [stack._replace(turned=axes(stack.shape)) for stack in plain]

    # A long side, such as an embedding's, keeps its own axes.
    sides = {side for shape in stretches if len(shape) > 1 for side in shape if side >= LEAST_SIDE}
    for longest in sorted(sides, reverse=True):
        stacks = up_to(longest)
        bases = [(s.members, math.prod(s.shape), s.shape[i]) for s in stacks for i in s.turned]
        cost = sum(count * side * (size + side**2 // 5) for count, size, side in bases)
        if WORK_RATIO * cost <= work and _basis_entries(stacks) <= room:
            served = (s for s in stacks if any(s.shape[i] >= LEAST_SIDE for i in s.turned))
            serves_most = 2 * sum(s.members * math.prod(s.shape) for s in served) >= layout.size
            return tuple(stacks) if serves_most else None
    return None


def _basis_entries(stacks: list[Stack]) -> int:
    return sum(2 * stack.members * stack.shape[i] ** 2 for stack in stacks for i in stack.turned)


def identity(stacks: tuple[Stack, ...], like: Array) -> Kronecker:
    def blank(stack: Stack) -> Sums:
        units = (jnp.eye(stack.shape[axis], dtype=like.dtype) for axis in stack.turned)
        bases = tuple(jnp.broadcast_to(unit, (stack.members, *unit.shape)) for unit in units)
        zeros = jnp.zeros((stack.members, *stack.shape), like.dtype)
        return Sums(bases, tuple(map(jnp.zeros_like, bases)), zeros, zeros)

    return Kronecker(tuple(map(blank, stacks)), jnp.ones((), like.dtype), stacks)
