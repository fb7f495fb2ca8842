"""The host against XLA, over random shapes, types and parameters of each operation."""

import math

import jax
import numpy as np
import pytest
from jax import lax

from jmfrtr._jaxprs.host.plans import Plan, as_numpy
from jmfrtr._jaxprs.host.runs import Run

DRAWS = 12
UNARY = "abs neg ceil floor sign square exp exp2 expm1 log log1p sqrt rsqrt logistic is_finite"
UNARY += " cos cosh sin sinh tan tanh acos asin atan"
BINARY = "add sub mul div rem max min eq ne lt le gt ge"
KINDS = """
    unary binary powers bits clamp select convert reduce along_an_axis dot broadcast rearrange
    join_and_split slices pad gather_and_scatter
"""
REDUCTIONS = "reduce_sum reduce_prod reduce_max reduce_min"


class Draw:
    """Each method among `KINDS` returns a function and its operands."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.floating = self.one([np.float32, np.float64])
        self.dtype = self.one([self.floating, self.floating, np.int32, np.uint8, np.int64])

    def one(self, options):
        return options[self.rng.integers(len(options))]

    def between(self, low, high):
        return int(self.rng.integers(low, high + 1))

    def shape(self, least_axes=0, least_size=0):
        sizes = [least_size, 1, 2, 3, 3, 4, 5]
        return tuple(self.one(sizes) for _ in range(self.between(least_axes, 3)))

    def array(self, shape, dtype=None):
        is_float = np.dtype(dtype := dtype or self.dtype).kind == "f"
        values = 3 * self.rng.normal(size=shape) if is_float else self.rng.integers(-6, 7, shape)
        return np.asarray(values).astype(dtype)

    def order(self, count):
        return tuple(self.rng.permutation(count).tolist())

    def axes(self, count):
        return self.order(count)[: self.between(0, count)]

    def unary(self):
        functions = [getattr(lax, name) for name in self.rng.choice(UNARY.split(), 6)]
        return lambda a: [f(a) for f in functions], self.array(self.shape(), self.floating)

    def binary(self):
        shape, functions = self.shape(), [getattr(lax, name) for name in BINARY.split()]
        operands = (self.array(self.one([shape, shape, ()])) for _ in range(2))
        return lambda a, b: [f(a, b) for f in functions], *operands

    def powers(self):
        a, y = self.array(self.shape(), self.floating), self.between(-3, 4)
        return lambda a, b: (lax.integer_pow(a, y), lax.pow(a, b), lax.atan2(a, b)), a, a[()] / 2

    def bits(self):
        a, b = self.array((2, *self.shape()), self.one([np.uint8, np.uint32]))
        return lambda a, b: (a & b, a | b, a ^ b, ~a, lax.shift_right_logical(a, b)), a, b

    def clamp(self):
        return lax.clamp, *self.array((3, *self.shape()))

    def select(self):
        shape, count = self.shape(), self.one([2, 3, 70])
        which = self.rng.integers(count, size=self.one([shape, ()]))
        which = np.asarray(which).astype(bool if count == 2 else np.int32)
        return lambda which, cases: lax.select_n(which, *cases), which, self.array((count, *shape))

    def convert(self):
        target = self.one([np.float32, np.float64, bool, np.int32, np.uint8])
        return lambda a: lax.convert_element_type(a, target), self.array(self.shape())

    def reduce(self):
        shape = self.shape()
        shape, axes = tuple(self.one([size, size, 40]) for size in shape), self.axes(len(shape))
        names = REDUCTIONS.split() if all(shape) else ["reduce_sum"]

        def reduced(a):
            by_name = [getattr(lax, n)(lax.sign(a) if "prod" in n else a, axes) for n in names]
            return by_name, lax.reduce_and(a > 0, axes), lax.reduce_or(a > 0, axes)

        return reduced, self.array(shape)

    def along_an_axis(self):
        shape = [self.one([size, 50]) for size in self.shape(1, 1)]
        axis, reverse = self.between(0, len(shape) - 1), self.one([False, True])

        def results(a):
            ends = lax.argmax(a, axis, np.int32), lax.argmin(a, axis, np.int64)
            return lax.cumsum(a, axis, reverse), ends

        return results, self.array(shape)

    def dot(self):
        batch, summed, left, right = (self.shape()[:2] for _ in range(4))
        shapes = (*batch, *summed, *left), (*batch, *summed, *right)
        orders = [self.order(len(shape)) for shape in shapes]
        arrays = (self.array([s[k] for k in o]) for s, o in zip(shapes, orders, strict=True))
        groups = range(len(batch), len(batch) + len(summed)), range(len(batch))
        numbers = [[[order.index(k) for k in group] for order in orders] for group in groups]
        return lambda a, b: lax.dot_general(a, b, numbers), *arrays

    def broadcast(self):
        shape = self.shape()
        axes = self.axes(len(shape))
        a = self.array([self.one([shape[axis], shape[axis], 1]) for axis in axes])
        return lambda a: lax.broadcast_in_dim(a, shape, axes), a

    def rearrange(self):
        shape = self.shape()
        order, axes = self.order(len(shape)), self.axes(len(shape))
        ones, reps = [k for k in axes if shape[k] == 1], [self.between(0, 2) for _ in shape]

        def results(a):
            reshaped = lax.reshape(a, shape[::-1]), lax.reshape(a, (a.size,), order)
            moved = lax.transpose(a, order), lax.rev(a, axes), lax.squeeze(a, ones)
            return reshaped, moved, lax.tile(a, reps)

        return results, self.array(shape)

    def join_and_split(self):
        shape = self.shape(1)
        axis = self.between(0, len(shape) - 1)
        first = self.between(0, shape[axis])

        def results(a, b):
            joined = lax.concatenate([a, b, a], axis), jax.numpy.stack([a, b], axis)
            parts = (
                lax.split(a, (first, shape[axis] - first), axis),
                jax.numpy.unstack(a, axis=axis),
            )
            return joined, parts, lax.broadcasted_iota(a.dtype, shape, axis)

        return results, *self.array((2, *shape))

    def slices(self):
        shape = self.shape()
        limits = [self.between(0, size) for size in shape]
        firsts, strides = [self.between(0, n) for n in limits], [self.between(1, 3) for _ in shape]

        def results(a, starts):
            part = lax.dynamic_slice(a, starts, limits)
            updated = lax.dynamic_update_slice(a, part + 1, starts[::-1])
            return lax.slice(a, firsts, limits, strides), part, updated

        return results, self.array(shape), self.array(len(shape), np.int32)

    def pad(self):
        shape = self.shape(0, 2)
        amounts = [(self.between(-1, 2), self.between(0, 2), self.between(0, 2)) for _ in shape]
        amounts = [self.one([(low, high, gap), (high, low, gap)]) for low, high, gap in amounts]
        return lambda a, value: lax.pad(a, value, amounts), self.array(shape), self.array(())

    def gather_and_scatter(self):
        shape, batch = self.shape(1, 1), self.shape()[:2]
        indexed, mode = (
            self.order(len(shape))[: self.between(1, len(shape))],
            self.one(["clip", "fill"]),
        )
        collapsed = tuple(sorted(axis for axis in indexed if self.one([False, True])))
        sizes = [1 if k in collapsed else self.between(1, size) for k, size in enumerate(shape)]
        kept = len(shape) - len(collapsed)
        offsets = tuple(sorted(self.order(len(batch) + kept)[:kept]))
        numbers = offsets, collapsed, indexed

        def results(a, starts):
            found = lax.gather(a, starts, lax.GatherDimensionNumbers(*numbers), sizes, mode=mode)
            places = lax.ScatterDimensionNumbers(*numbers)
            # Which of two updates to one place wins is not defined, so they are all alike.
            alike = lax.full_like(found, 5)
            added = lax.scatter_add(
                a, starts, lax.select(found == found, found, alike), places, mode=mode
            )
            return found, added, lax.scatter(a, starts, alike, places, mode=mode)

        a, starts = self.array((2, *shape)), self.array((2, *batch, len(indexed)), np.int32) // 2
        return self.one([(results, a[0], starts[0]), (jax.vmap(results), a, starts)])


@pytest.mark.parametrize("kind", KINDS.split())
def test_the_host_agrees_with_xla(kind):
    drawn = [getattr(Draw(seed), kind)() for seed in range(DRAWS)]
    operands = [each[1:] for each in drawn]

    def program(operands):
        return [each[0](*arrays) for each, arrays in zip(drawn, operands, strict=True)]

    plan = Plan(jax.make_jaxpr(program)(operands), {})
    found = Run(math.inf).execute(plan, list(map(as_numpy, jax.tree.leaves(operands))))
    expected = jax.tree.leaves_with_path(jax.jit(program)(operands))
    for ours, (path, theirs) in zip(found, expected, strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), path
        eps = np.finfo(ours.dtype).eps if ours.dtype.kind == "f" else 0
        is_sum = kind in ("reduce", "along_an_axis", "dot", "gather_and_scatter")
        np.testing.assert_allclose(
            ours, theirs, 100 * eps, (1000 if is_sum else 4) * eps, err_msg=str(path)
        )
