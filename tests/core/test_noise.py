"""Objectives whose terms cancel, so that they round far worse than ε|f|."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmfrtr

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("lenient_promotion")]  # sweeps


def test_gaussian_processes_reach_gtol():
    def f(logs, points, y):
        kernel = jnp.exp(logs[2] - (points[:, None] - points[None]) ** 2 @ jnp.exp(logs[:2]) / 2)
        factor = jnp.linalg.cholesky(kernel + (jnp.exp(logs[3]) + 1e-6) * np.eye(len(y)))
        white = jax.scipy.linalg.solve_triangular(factor, y, lower=True)
        return white @ white / 2 + jnp.sum(jnp.log(jnp.diagonal(factor))) + 0.02 * logs @ logs

    rng = np.random.default_rng(0)
    points = rng.normal(size=(20, 120, 2))
    y = np.sin(points[..., 0]) + 0.3 * points[..., 1] ** 2 + 0.02 * rng.normal(size=(20, 120))
    ends = jax.vmap(lambda *data: jmfrtr.minimize(f, np.zeros(4), data, gtol=1e-5))(points, y)
    assert np.all(ends.success)
    assert np.linalg.norm(ends.jac, axis=1).max() <= 1e-5


def test_tall_peaks_of_counts_in_float32():
    def peak(t, height, place, width, floor):
        return height * jnp.exp(-(((t - place) / width) ** 2) / 2) + floor

    t, lower = np.linspace(-8, 8, 40), [0, -np.inf, 0, 0]
    for seed in range(5, 10):
        counts = np.random.default_rng(seed).poisson(peak(t, 1e6, 0.4, 1.1, 10))
        with jax.enable_x64(False):
            start = [counts.max(), 0, 1, 1]
            fit = jmfrtr.curve_fit(peak, t, counts, start, loss="poisson", bounds=(lower, np.inf))
        assert fit.success
        np.testing.assert_allclose(fit.params[:3], [1e6, 0.4, 1.1], rtol=0.01)
