"""The pattern that is found, against the dense matrix at a random point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.flatten_util import ravel_pytree

import jmfrtr

pytestmark = pytest.mark.usefixtures("lenient_promotion")

N = 240
RNG = np.random.default_rng(0)
X, EDGES, TIMES = RNG.uniform(0.5, 1, N), RNG.integers(0, N, (2, N)), RNG.uniform(0, 1, 400)
DIFFERENCES = np.diff(np.eye(N), 2, axis=0)


def smoothed(x):
    def step(last, now):
        return now, jnp.sin(now - last)

    return lax.scan(step, x[0], x[1:])[1]


def by_index(x):
    return lax.fori_loop(1, N, lambda i, total: total + jnp.cosh(x[i] * x[i - 1]), 0.0)


def small_solves(x):
    blocks = x.reshape(-1, 3, 4)
    return jnp.linalg.solve(blocks[..., :3] + 3 * np.eye(3), blocks[..., 3:])


EXACT = {
    "gather": lambda x: x[EDGES[0]] * x[EDGES[1]],
    "scatter": lambda x: jax.ops.segment_sum(x**2, EDGES[0], N),
    "set": lambda x: x.at[::3].set(x[1::3] ** 2),
    "stencil": lambda x: jnp.sum(jnp.exp(jnp.diff(jnp.pad(x.reshape(12, 20), 1), 2, axis=0))),
    "roll": lambda x: jnp.sum(jnp.cos(x - jnp.roll(x, 7))),
    "convolution": lambda x: jnp.sum(jnp.convolve(x, jnp.array([1.0, -2, 4]), "same") ** 4),
    "vmap": lambda x: jax.vmap(lambda i: jnp.prod(lax.dynamic_slice(x, (i,), (3,))))(EDGES[0]),
    "scan": smoothed,
    "gradient of a scan": lambda x: jnp.sum(smoothed(x) ** 2),
    "fori_loop": by_index,
    "map": lambda x: jnp.sum(lax.map(jnp.linalg.norm, x.reshape(-1, 4))),
    "border": lambda x: jnp.sum(jnp.exp(x[2:] * x[0] + x[1])),
    "stored densely": lambda x: jnp.sum((DIFFERENCES @ x) ** 4),
    "blocks": lambda x: jnp.sum(jnp.tanh(x.reshape(-1, 4) @ np.vander(np.arange(1, 5) / 9))),
    "cond": lambda x: lax.cond(x[0] > 0, jnp.diff, lambda x: x[1:], x),
    "small solves": small_solves,
}


def dense_pattern(function, x):
    is_scalar = jax.eval_shape(function, x).shape == ()
    matrix = jax.jit(jax.hessian(function) if is_scalar else jax.jacfwd(function))(x)
    return np.reshape(matrix, (-1, x.size)) != 0


@pytest.mark.parametrize("name", EXACT)
def test_the_pattern_holds_every_entry_and_few_more(name):
    found = jmfrtr.find_sparsity(EXACT[name], X).pattern().toarray()
    expected = dense_pattern(EXACT[name], X)
    assert np.all(found >= expected) and found.sum() <= 1.01 * expected.sum()


def test_a_term_that_is_switched_off_at_the_start_counts():
    found = jmfrtr.find_sparsity(lambda x: jnp.sum(jax.nn.relu(jnp.diff(x) - 9) ** 2), X)
    assert found.entries == 3 * N - 2


def test_a_pytree_in_float32():
    def f(p):
        return jnp.sum((p["a"][1:] - p["b"][:, 0] * p["a"][:-1]) ** 2) + jnp.sum(p["b"] ** 4)

    tree = {"a": np.float32(X[:81]), "b": np.float32(X[80:]).reshape(80, 2)}
    x, unravel = ravel_pytree(tree)
    expected = dense_pattern(lambda x: f(unravel(x)), x)
    np.testing.assert_array_equal(jmfrtr.find_sparsity(f, tree).pattern().toarray(), expected)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.sum(x) ** 2,
        jnp.cumsum,
        lambda x: jnp.sum(
            jnp.tanh(jnp.tanh(TIMES.reshape(-1, 20) @ x[:220].reshape(20, 11)) @ x[:11])
        ),
        lambda x: x[jnp.argsort(x)],
        lambda x: lax.scan(lambda c, a: (c * a, c), 1.0, x)[1],
    ],
)
def test_a_dense_problem_says_so(function):
    assert "dense" in str(jmfrtr.find_sparsity(function, X))


def test_a_structure_is_remembered_until_its_indices_change():
    def residuals(x, edges, lengths):
        return x[edges[0]] - x[edges[1]] - lengths

    first = jmfrtr.find_sparsity(residuals, X, (EDGES, X))
    assert jmfrtr.find_sparsity(residuals, X, (EDGES.copy(), 2 * X)) is first
    assert jmfrtr.find_sparsity(residuals, X, (EDGES, np.arange(N))) is first
    other = jmfrtr.find_sparsity(residuals, X, (EDGES[:, ::-1], X))
    np.testing.assert_array_equal(other.pattern().toarray(), first.pattern().toarray()[::-1])


def test_indices_that_come_from_floats_are_read_again():
    def residuals(x, times):
        return jnp.interp(times, np.linspace(0, 1, N), x)

    for times in (TIMES, TIMES**2):
        found = jmfrtr.find_sparsity(residuals, X, times).pattern().toarray()
        assert np.all(found >= dense_pattern(lambda x, times=times: residuals(x, times), X))


def test_indices_may_be_jax_arrays():
    found = jmfrtr.find_sparsity(lambda x, edges: x[edges] ** 2, X, jnp.array(EDGES[0]))
    np.testing.assert_array_equal(found.pattern().indices, EDGES[0])
