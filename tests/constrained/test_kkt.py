"""Newton's system against dense solves and eigenvalues."""

import functools

import jax
import numpy as np
import pytest

from jmfrtr._constrained.interior.dense import dense_solver
from jmfrtr._constrained.interior.kkt import System, factorize
from jmfrtr._constrained.interior.matrices import Dense


@jax.jit
def solved(hessian, jacobian, weights, compliance, moves, right):
    algebra, zeros = functools.partial(dense_solver, hessian, jacobian), 0 * weights
    rest = zeros, weights, Dense(jacobian), compliance, moves, 0.0, 1e-4, 0.0
    factors = factorize(System(algebra, np.ones(moves.size), *rest))
    return factors.solve(right), factors.shift


# By plain elimination, by LAPACK, and with most rows condensed.
@pytest.mark.parametrize(("n", "m"), [(6, 3), (30, 10), (5, 40)])
@pytest.mark.parametrize("least", [0.1, -1.0])
def test_the_step_solves_a_system_of_the_right_inertia(n, m, least):
    random = np.random.default_rng(0)
    basis = np.linalg.qr(random.normal(size=(n, n)))[0]
    hessian = (basis * np.linspace(least, least + 0.5, n)) @ basis.T
    jacobian, right = random.normal(size=(m, n)), random.normal(size=n + m)
    weights, moves = np.abs(hessian).sum(1), np.arange(n + m) != 1
    compliance = np.where(np.arange(m) < 2, 0, 10 ** random.uniform(2, 4, m))
    step, shift = jax.device_get(solved(hessian, jacobian, weights, compliance, moves, right))

    def matrix(shift):
        top = hessian + np.diag(shift * weights)
        return np.block([[top, jacobian.T], [jacobian, -np.diag(compliance)]])[moves][:, moves]

    def is_right(shift):
        return np.sum(np.linalg.eigvalsh(matrix(shift)) > 0) == n - 1

    assert (shift == 0) == (least > 0) and is_right(shift)
    assert shift == 0 or not is_right(shift / 8)
    assert step[1] == 0
    np.testing.assert_allclose(step[moves], np.linalg.solve(matrix(shift), right[moves]), 1e-9)
