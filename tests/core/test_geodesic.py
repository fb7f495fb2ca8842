import jax.numpy as jnp
import numpy as np
import pytest

import jmfrtr
from jmfrtr._core.step import tridiagonal


def test_the_shifted_solve_matches_a_dense_one():
    alpha, beta, right = np.random.default_rng(0).uniform(0.1, 1, (3, 8))
    dense = np.diag(alpha[:5] + 2) - np.diag(beta[:4], 1) - np.diag(beta[:4], -1)
    matrix = tridiagonal.Tridiagonal(jnp.array(alpha), jnp.array(beta), jnp.int32(5))
    got = tridiagonal.solve(matrix, jnp.array([2.0, -1]), jnp.array(right))
    assert np.isnan(got[:5, 1]).all()  # that shift leaves the matrix indefinite
    np.testing.assert_allclose(got[:, 0], np.append(np.linalg.solve(dense, right[:5]), [0, 0, 0]))


@pytest.mark.slow
def test_bent_steps_follow_a_curved_valley():
    def residuals(p):
        return jnp.stack([1e4 * (p[1] - p[0] ** 2), 1 - p[0]])

    method = jmfrtr.TUNED.replace(filter_capacity=0, long_steps=1)
    bent, straight = (
        jmfrtr.least_squares(residuals, np.array([-2.0, 4]), method=method.replace(geodesic=on))
        for on in (True, False)
    )
    assert bent.success
    np.testing.assert_allclose(bent.x, 1)
    assert 4 * bent.nit < straight.nit
