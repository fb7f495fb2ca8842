"""One model and one set of data, so that the tests share their compiled solves."""

import jax.numpy as jnp
import numpy as np
import scipy.optimize

T = np.linspace(0, 4, 40)
SIGMA = np.linspace(0.05, 0.15, 40)
Y = 2.5 * np.exp(-1.3 * T) + 0.5 + SIGMA * np.random.default_rng(0).normal(size=40)
P0 = [2.0, 1.0, 0.2]
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}


def decay(t, height, rate, floor):
    return height * jnp.exp(-rate * t) + floor


def numpy_decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def jacobian(t, height, rate, floor):
    return np.stack([np.exp(-rate * t), -t * height * np.exp(-rate * t), np.ones_like(t)], 1)


def by_scipy(t=T, y=Y, p0=P0, **options):
    return scipy.optimize.curve_fit(numpy_decay, t, y, p0, jac=jacobian, **TIGHT, **options)


def assert_same(fit, want, rtol=1e-6):
    assert fit.success
    np.testing.assert_allclose(fit.params, want[0], rtol)
    np.testing.assert_allclose(fit.covariance, want[1], rtol)
    np.testing.assert_allclose(fit.errors, np.sqrt(np.diag(want[1])), rtol)
