"""Newton's system against dense solves and eigenvalues."""

import jax
import numpy as np
import pytest

from jmfrtr._constrained.interior.kkt import System, factorize


@jax.jit
def solved(system, right):
    factors = factorize(system)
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
    system = System(hessian, np.zeros(n), weights, jacobian, compliance, moves, 0.0, 1e-4, 0.0)
    step, shift = jax.device_get(solved(system, right))

    def matrix(shift):
        top = hessian + np.diag(shift * weights)
        return np.block([[top, jacobian.T], [jacobian, -np.diag(compliance)]])[moves][:, moves]

    def is_right(shift):
        return np.sum(np.linalg.eigvalsh(matrix(shift)) > 0) == n - 1

    assert (shift == 0) == (least > 0) and is_right(shift)
    assert shift == 0 or not is_right(shift / 8)
    assert step[1] == 0
    np.testing.assert_allclose(step[moves], np.linalg.solve(matrix(shift), right[moves]), 1e-9)
