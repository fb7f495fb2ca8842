"""Robust losses against SciPy, and Poisson counts against statsmodels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special

import jmfrtr
from jmfrtr._fitting import losses
from tests.fitting.decay import P0, SIGMA, TIGHT, T, Y, assert_same, by_scipy, decay, numpy_decay

SPOILT = Y + 3 * (np.arange(40) % 9 == 4)
RHO = {
    "soft_l1": lambda z: 2 * jnp.expm1(0.5 * jnp.log1p(z)),
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.maximum(z, 0.5)) - 1),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}


def with_two_derivatives(function, *points):
    every = (function, jax.grad(function), jax.grad(jax.grad(function)))
    return np.array(jax.jit(jax.vmap(lambda *a: [each(*a) for each in every]))(*points))


@pytest.mark.slow
@pytest.mark.parametrize("loss", RHO)
def test_robust_fits_as_in_scipy(loss):
    options = {"sigma": SIGMA, "loss": loss, "f_scale": 1.5}
    fit = jmfrtr.curve_fit(decay, T, SPOILT, P0, **options)
    assert_same(fit, by_scipy(y=SPOILT, method="trf", **options))


@pytest.mark.parametrize("loss", RHO)
def test_new_residuals_give_the_loss_and_its_derivatives_through_zero(loss):
    r = np.array([0, 1e-200, -1e-9, 1e-4, 0.0316, -0.0317, 0.5, 0.999, -1.001, 7])
    got = with_two_derivatives(lambda r: losses.soften(r, losses.ROBUST[loss], 1.0) ** 2, r)
    want = with_two_derivatives(lambda r: RHO[loss](r**2), r)
    np.testing.assert_allclose(got[:2], want[:2], 1e-11)
    np.testing.assert_allclose(got[2], want[2], 1e-11, 1e-14)


@pytest.mark.slow
def test_least_squares_takes_a_loss():
    def residuals(p, y):
        r = decay(T, *p) - y
        return {"early": r[:10], "late": r[10:]}, r[0]

    options = {"args": (SPOILT,), "loss": "cauchy", "f_scale": 0.2}
    got = jmfrtr.least_squares(residuals, np.array(P0), has_aux=True, **options)
    want = scipy.optimize.least_squares(lambda p, y: numpy_decay(T, *p) - y, P0, **options, **TIGHT)
    assert got.success
    np.testing.assert_allclose([*got.x, got.fun, got.aux], [*want.x, want.cost, want.fun[0]], 1e-6)
    with pytest.raises(ValueError, match="curve_fit"):
        jmfrtr.least_squares(residuals, np.array(P0), loss="poisson")


def test_deviance_residuals_give_the_likelihood_and_its_derivatives():
    mean = np.array([3, 3 + 1e-9, 3.66, 3.67, 2.46, 2.45, 1e-3, 900, 2, 1e-3])
    counts = np.array([3.0] * 8 + [0, 0])
    got = with_two_derivatives(lambda *a: losses.deviance_residuals(*a) ** 2 / 2, mean, counts)
    want = scipy.special.kl_div(counts, mean), 1 - counts / mean, counts / mean**2
    np.testing.assert_allclose(got, want, 1e-11, 1e-11)
    at_zero = with_two_derivatives(losses.deviance_residuals, np.array([0, 1e-300]), np.zeros(2))
    assert np.all(np.isfinite(at_zero))
    np.testing.assert_allclose(at_zero[0] * at_zero[1], 1)


@pytest.mark.slow
def test_poisson_counts_with_empty_bins_match_statsmodels():
    import statsmodels.api as sm

    counts = np.random.default_rng(1).poisson(8 * np.exp(-1.3 * T))
    assert np.sum(counts == 0) > 10
    want = sm.GLM(counts, sm.add_constant(T), sm.families.Poisson()).fit(tol=1e-14)
    fit = jmfrtr.curve_fit(lambda t, a, b: jnp.exp(a + b * t), T, counts, loss="poisson")
    assert_same(fit, (want.params, want.cov_params()))
    assert (fit.chi2, fit.dof) == pytest.approx((want.deviance, want.df_resid))


@pytest.mark.slow
def test_a_poisson_mean_may_vanish_in_empty_bins():
    def peak(t, area, centre, width, background):
        return area * 0.1 * jax.scipy.stats.norm.pdf(t, centre, width) + background

    t = np.arange(-1000, 1001) / 10
    counts = np.random.default_rng(2).poisson(np.array(peak(t, 200.0, 1.0, 0.5, 0.0)))
    centre = np.average(t, weights=counts)
    width = np.sqrt(np.average((t - centre) ** 2, weights=counts))
    for background in (0, 1):
        start, bounds = [100, 0, 1, background], {"width": (0.1, None), "background": (0, None)}
        fit = jmfrtr.curve_fit(peak, t, counts, start, loss="poisson", bounds=bounds)
        assert fit.success
        np.testing.assert_allclose(fit.params, [counts.sum(), centre, width, 0], 1e-7)
        want = np.array([counts.sum(), width, width / np.sqrt(2)]) / np.sqrt(counts.sum())
        np.testing.assert_allclose(fit.errors[:3], want, 1e-4)
