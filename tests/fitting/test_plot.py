"""What `plot_fit` draws."""

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import jmfrtr
from tests.fitting.decay import P0, SIGMA, T, Y, by_scipy, decay, jacobian, numpy_decay

matplotlib.use("agg")


@pytest.fixture
def fit():
    yield jmfrtr.curve_fit(decay, T, Y, P0, sigma=SIGMA)
    pyplot.close("all")


def test_curve_band_and_residuals(fit):
    params, covariance = by_scipy(sigma=SIGMA)
    above, below = jmfrtr.plot_fit(fit, decay, T[::-1], Y[::-1], SIGMA[::-1])
    t, curve = above.lines[-1].get_data()
    assert len(t) > 500
    assert np.all(np.diff(t) >= 0)
    np.testing.assert_allclose(curve, numpy_decay(t, *params), 1e-6)
    t, edge = above.collections[-1].get_paths()[0].vertices.T
    slopes = jacobian(t, *params)
    error = np.sqrt(np.einsum("ni,ij,nj->n", slopes, covariance, slopes))
    np.testing.assert_allclose(np.abs(edge - numpy_decay(t, *params)), error, 1e-4)
    want = (Y - numpy_decay(T, *params)) / SIGMA
    np.testing.assert_allclose(below.lines[-1].get_ydata()[::-1], want, atol=1e-5)


def test_a_model_that_needs_all_its_points_is_drawn_on_them(fit):
    for model in (
        lambda t, *p: decay(t, *p) * np.ones(40),
        lambda t, *p: decay(t, *p) / jnp.sum(t),
    ):
        assert len(jmfrtr.plot_fit(fit, model, T, Y)[0].lines[-1].get_xdata()) == 40


def test_an_image_gets_three_panels_and_a_batch_an_error(fit):
    axes = jmfrtr.plot_fit(fit, decay, T.reshape(5, 8), Y.reshape(5, 8))
    data, fitted, residuals = (ax.images[0].get_array() for ax in axes)
    np.testing.assert_allclose(data - fitted, residuals)
    with pytest.raises(ValueError, match="batch"):
        jmfrtr.plot_fit(jax.tree.map(lambda a: a[None], fit), decay, T, Y)
