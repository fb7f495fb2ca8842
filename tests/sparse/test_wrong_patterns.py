"""A pattern that we find misses no entry, and one of the user's that does changes no answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse

import jmfrtr
from jmfrtr._sparse import detection

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("lenient_promotion")]  # large problems
N = 600


def test_an_index_that_depends_on_x_reads_every_place():
    def resampled(x):
        return jax.scipy.ndimage.map_coordinates(x[1:], [np.arange(N - 1.0) + x[0]], 1)

    found = jmfrtr.find_sparsity(resampled, np.zeros(N))
    needed = jax.jacfwd(resampled)(np.append(9.5, np.cos(np.arange(N - 1.0)))) != 0
    assert found.is_dense or not np.any(needed & ~found.pattern().toarray())


def test_a_lookup_beside_variables_in_small_units():
    def f(x):
        value = jnp.interp(x[20], np.arange(20.0), x[:20])
        priors = x[:20] @ x[:20] + (x[20] - 7.5) ** 2 + jnp.sum((1e5 * x[21:]) ** 2)
        return 50 * value**2 + priors / 2

    errors = jmfrtr.standard_errors(f, 7.5 * np.eye(2100)[20])
    assert errors[7] == pytest.approx(np.linalg.inv(np.eye(2) + 25)[0, 0] ** 0.5)


@pytest.mark.parametrize("kind", [sparse.BCOO, sparse.BCSR])
def test_structure_is_seen_through_a_sparse_matrix_and_past_a_key(kind):
    differences = np.diff(np.eye(N), axis=0)
    matrix, key = kind.fromdense(differences), jax.random.key(0)
    found = jmfrtr.find_sparsity(
        lambda x: jnp.sinh(matrix @ x - jax.random.normal(key, (N - 1,))), np.zeros(N)
    )
    np.testing.assert_array_equal(found.pattern().toarray(), differences != 0)


def test_a_stale_pattern_makes_no_saddle_a_constrained_success():
    def f(x, pairs):
        return x @ x / 2 + 2 * x[pairs[0]] @ x[pairs[1]] + jnp.sum(x**4)

    even, x0 = np.arange(0, 40, 2), np.full(42, 0.1)
    tie = jmfrtr.Constraint(lambda x, _: x[-1] - x[-2], 0, 0)
    stale = jmfrtr.find_sparsity(f, x0, np.stack([even, even]), constraints=tie)
    result = jmfrtr.minimize(f, x0, np.stack([even, even + 1]), constraints=tie, sparsity=stale)
    # Each pair ends at (t, -t), where 2t⁴ - t² is least.
    assert not result.success or result.fun == pytest.approx(-20 / 8)


def test_an_eager_call_that_products_solve_looks_for_no_structure(monkeypatch):
    searches = []
    monkeypatch.setattr(detection, "jacobian_pattern", lambda *given: searches.append(given))
    result = jmfrtr.minimize(lambda x: jnp.sum(jnp.cosh(jnp.diff(x) - 0.1)) + x @ x, np.ones(N))
    assert result.success and not searches
