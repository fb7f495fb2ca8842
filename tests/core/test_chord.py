import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jmfrtr
from jmfrtr._method import CAUTIOUS


@pytest.mark.slow
def test_chord_steps_reach_the_same_fit_of_a_long_series_with_fewer_jacobians():
    t = np.linspace(0, 3, 9000)  # long enough for JᵀJ to be summed in stretches
    y = 2 * np.exp(-t) + 0.3 * np.cos(4 * t)

    def residuals(p):
        return p[0] * jnp.exp(-p[1] * t) - y

    chord, plain = (
        jmfrtr.least_squares(residuals, np.ones(2), method=CAUTIOUS.replace(chord=on))
        for on in (True, False)
    )
    gradient = jax.jit(jax.grad(lambda p: jnp.sum(residuals(p) ** 2)))
    root = scipy.optimize.root(gradient, plain.x.round(2), tol=1e-14).x
    assert chord.success
    np.testing.assert_allclose(chord.x, root, rtol=1e-13)
    assert 2 * chord.nit <= plain.nit
