"""NumPy's form of each operation, against XLA's."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jmfrtr._jaxprs.host.plans import Plan, as_numpy
from jmfrtr._jaxprs.host.runs import Run

EDGES = np.array([0, -0.0, 1, -1, 0.3, -2.5, 7, 800, -800, np.inf, -np.inf, np.nan])
WHOLE = np.array([0, 1, -1, 7, -7, 3, 2**31 - 1, -(2**31)], np.int32)
BOX = np.random.default_rng(0).normal(size=(3, 4, 5))
ROWS = np.array([[2, -1], [0, 0], [9, -9]])


def assert_agrees(function, *operands, left_to_xla=0):
    jaxpr, by_xla = jax.make_jaxpr(function)(*operands), {}
    found = Run(math.inf).execute(Plan(jaxpr, by_xla), list(map(as_numpy, operands)))
    for ours, theirs in zip(found, jax.tree.leaves(jax.jit(function)(*operands)), strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        eps = np.finfo(ours.dtype).eps if ours.dtype.kind == "f" else 0
        np.testing.assert_allclose(ours, theirs, rtol=100 * eps, atol=4 * eps)
    assert len(by_xla) == left_to_xla


def applying(names):
    return lambda *operands: [getattr(lax, name)(*operands) for name in names.split()]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_elementwise_floats_at_their_edges(dtype):
    unary = "abs neg ceil floor sign square exp exp2 expm1 log log1p sqrt rsqrt logistic is_finite"
    unary = applying(f"{unary} cos cosh sin sinh tan tanh acos asin atan")
    binary = applying("add sub mul div rem pow max min atan2 nextafter eq ne lt le gt ge")
    edges = EDGES.astype(dtype)
    assert_agrees(lambda a: (unary(a), unary(a[4]), a**-3, a[5] ** 2, a.astype(bool)), edges)
    assert_agrees(lambda a, b: (binary(a, b), binary(a[4, 5], b[4, 5])), *np.meshgrid(edges, edges))
    assert_agrees(lambda a, k: (lax.pow(a, k), lax.clamp(-a[2], a, a[2])), edges, np.int32(3))
    assert_agrees(lambda a: a.astype(np.int32), edges, left_to_xla=1)


def test_integers_wrap_and_truncate():
    binary = applying("add sub mul div rem max min bitwise_and bitwise_or bitwise_xor")
    assert_agrees(lambda a, b: (binary(a, b), binary(a[0, 4], b[5, 0])), *np.meshgrid(WHOLE, WHOLE))
    assert_agrees(lambda a: (a >> 16, a >> 40, ~a), WHOLE.astype(np.uint32))
    assert_agrees(lambda k, a: lax.select_n(k, a, -a, 2 * a), np.int32([2, 0, 1]), BOX[:, 0, 0])


@pytest.mark.parametrize(
    "function",
    [
        lambda a: (a.sum((0, 2)), a.prod(1), a.max(), a.min(2), (a > 0).any(0), (a > -2).all()),
        lambda a: (a.argmax(1), jnp.log(a).argmin(0), jnp.log(a).max(1), a[:0].sum(0)),
        lambda a: (jnp.cumsum(a, 1), lax.cumsum(a, 2, reverse=True), a[::-1, 1:, ::2]),
        lambda a: lax.reshape(a, (20, 3), (2, 1, 0)),
        lambda a: (a[0] @ a[1].T, a[0, 0] @ a[1, 1], a[0].T @ a[0, :, 0], a @ a[0, 0]),
        lambda a: (jnp.einsum("ijk,ilk->lij", a, a), jnp.einsum("ijk,ijk", a, a)),
        lambda a: (jnp.stack(jnp.unstack(a, axis=1)), jnp.split(a, [1], 2), jnp.eye(3, 4)),
        lambda a: lax.pad(a, 7.0, [(1, 0, 2), (-1, 2, 0), (2, -3, 1)]),
        lambda a: jax.grad(lambda a: jnp.sum(a[1::2, :, ::3] ** 3))(a),
        lambda a: lax.scan(lambda c, row: (c / 2 + row, c), a[0], a, reverse=True),
        lambda a: jax.vmap(lambda r: lax.while_loop(lambda c: c.sum() < 9, jnp.exp, r / 9))(a),
    ],
)
def test_arrays(function):
    assert_agrees(function, BOX)


@pytest.mark.parametrize("mode", ["clip", "fill"])
@pytest.mark.parametrize(
    "index",
    [
        lambda i: i,
        lambda i: (slice(1, 3), i[1, 0]),
        lambda i: (slice(None), i[:, 0], i[:, 1]),
        lambda i: (i[:, :1], slice(1, 3), i[:2, 1][None]),
    ],
)
def test_gathers_and_scatters_beyond_the_ends(index, mode):
    def function(a, i):
        at = a.at[index(i)]
        return at.get(mode=mode), at.add(at.get(mode="clip"), mode=mode), at.set(9.0, mode=mode)

    assert_agrees(function, BOX, ROWS)
    assert_agrees(jax.vmap(function), np.stack([BOX, -BOX]), np.stack([ROWS, 1 - ROWS]))


def test_a_window_is_moved_until_it_fits():
    def function(a, starts):
        part = lax.dynamic_slice(a, starts, (2, 3))
        return part, lax.dynamic_update_slice(a, -part, starts[::-1])

    assert_agrees(function, BOX[0], ROWS[2])
    assert_agrees(jax.vmap(function), BOX, ROWS)


def test_the_rest_is_left_to_xla_once_for_each_kind():
    def function(a, key):
        roots = [jnp.linalg.cholesky(m @ m.T) for m in a]
        return roots, lax.erf(a), jax.random.key_data(key)

    assert_agrees(function, BOX, jax.random.key(0), left_to_xla=3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "total",
    [
        lambda a: a.sum(0),
        lambda a: a.T.sum(1),
        lambda a: a[::2].sum(),
        lambda a: jnp.cumsum(a, 0)[-1],
        lambda a: lax.cumsum(a, 0, reverse=True)[0],
        lambda a: jnp.ones_like(a[:, 0]) @ a,
        lambda a: jnp.ones_like(a[:, 0]) @ a[:, 0],
        lambda a: jnp.ones_like(a.T) @ a,
        lambda a: jnp.einsum("ij,ij->j", jnp.ones_like(a), a),
    ],
)
def test_a_long_sum_is_as_accurate_as_xlas(total, dtype):
    a = np.full((400_000, 2), 0.1, dtype)
    counts = np.asarray(jax.jit(total)(np.ones_like(a)), float)
    (ours,) = Run(math.inf).execute(Plan(jax.make_jaxpr(total)(a), {}), [a])
    errors = [
        np.abs(np.float64(each) / counts / a[0, 0] - 1).max() for each in (ours, jax.jit(total)(a))
    ]
    assert errors[0] <= 2 * errors[1] + 8 * np.finfo(dtype).eps
