"""The factorization, against dense solves."""

import jax
import numpy as np
import pytest
from scipy import sparse

from jmfrtr._jaxprs.patterns.reads import Dense
from jmfrtr._sparse import schedule
from jmfrtr._sparse import sparsity as matrices
from jmfrtr._sparse.definite import inverse_diagonal


def grid(*sides):
    lines = [sparse.diags_array([1.0, 1], offsets=[-1, 1], shape=(k, k)) for k in sides]
    matrix = lines[0]
    for line in lines[1:]:
        matrix = sparse.kronsum(matrix, line)
    return matrix.toarray()


def with_border(matrix):
    return np.pad(matrix, (0, 2), constant_values=1)


PATTERNS = {
    "chain": grid(150),
    "cube": grid(5, 5, 6),
    "border": with_border(grid(148)),
    "diagonal": np.zeros((150, 150)),
    "random": sparse.random_array((150, 150), density=0.01, rng=0).toarray(),
}


@jax.jit
def entries_of(found, matrix):
    return matrices.entries_of(found, lambda v: matrix @ v, np.ones(len(matrix)))


def analysed(matrix, variables):
    blank = matrices.Sparsity(None, matrices.KKT, matrix.shape, variables)
    found = matrices.analysed(sparse.csr_array(matrix != 0), blank)
    return found, entries_of(found, matrix)


def symmetric(pattern, signs):
    half = np.triu(pattern + pattern.T, 1) * np.random.default_rng(0).normal(size=pattern.shape)
    return half + half.T + np.diag(signs * (0.1 + np.abs(half + half.T).sum(1)))


@pytest.mark.parametrize(
    ("name", "size"), [("chain", 2), ("cube", 3), ("border", 4), ("diagonal", 2), ("random", 4)]
)
@pytest.mark.slow
def test_a_quasi_definite_solve_and_its_inertia(name, size, monkeypatch):
    monkeypatch.setattr(schedule, "PRODUCT_TIMES", {size: 40})
    matrix = symmetric(PATTERNS[name], np.repeat([1, -1], [110, 40]))
    found, entries = analysed(matrix, 110)

    @jax.jit
    def solve(right):
        factors = matrices.factorize(found, entries, np.ones(150), np.zeros(150))
        return matrices.solve(found, factors, right), factors.pivots

    x, pivots = solve(np.arange(150.0))
    np.testing.assert_allclose(x, np.linalg.solve(matrix, np.arange(150.0)), rtol=1e-9, atol=1e-11)
    assert np.sum(pivots < 0) == 40


@pytest.mark.slow
def test_the_diagonal_of_the_inverse_on_the_free_variables():
    matrix, free = symmetric(PATTERNS["cube"], 1), np.arange(150) % 7 > 0
    found = jax.jit(inverse_diagonal)(*analysed(matrix, 150), free)
    np.testing.assert_allclose(found[free], np.diag(np.linalg.inv(matrix[free][:, free])))
    assert not np.any(found[~free])


def test_too_much_fill_is_refused(monkeypatch):
    monkeypatch.setattr(schedule, "MAX_BYTES", 50_000)
    with pytest.raises(Dense):
        analysed(symmetric(PATTERNS["cube"], 1), 150)
