"""Profile intervals against MINOS, and standard errors within bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmfrtr
from tests.objectives import reverse_only_exp

SAMPLE = np.random.default_rng(0).gamma(2.0, 3.0, 8)


def gamma(p, sample):
    return -jnp.sum(jax.scipy.stats.gamma.logpdf(sample, p[0], scale=p[1]))


def minos(sample, sigmas):
    import iminuit

    value = jax.jit(gamma)
    minuit = iminuit.Minuit(lambda p: float(value(p, sample)), np.array([2.0, 3.0]))
    minuit.errordef, minuit.tol, minuit.strategy = 0.5 * sigmas**2, 1e-4, 2
    minuit.limits = (1e-3, None)
    minuit.migrad().minos()
    x = np.array(minuit.values)
    return x, x + np.array([[e.lower, e.upper] for e in minuit.merrors.values()]).T


@pytest.mark.slow
@pytest.mark.parametrize("sigmas", [1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_skewed_intervals_match_minos(seed, sigmas):
    sample = np.random.default_rng(seed).gamma(2.0, 3.0, 8)
    x, want = minos(sample, sigmas)
    got = np.array(jmfrtr.profile_intervals(gamma, x, sample, sigmas=sigmas))
    assert got[1, 1] - x[1] > 1.5 * (x[1] - got[0, 1])
    np.testing.assert_allclose(got - x, want - x, 5e-4)


@pytest.mark.slow
def test_a_point_that_is_no_minimizer_has_no_interval():
    assert np.any(np.isnan(jmfrtr.profile_intervals(gamma, np.array([9.0, 9.0]), SAMPLE)))
    assert np.all(np.isnan(jmfrtr.profile_intervals(gamma, np.ones(2), np.nan * SAMPLE)))
    with pytest.raises(ValueError, match="`sigmas`"):
        jmfrtr.profile_intervals(gamma, np.ones(2), SAMPLE, sigmas=0)


@pytest.mark.slow
def test_ends_at_bounds_edges_and_infinity_in_a_batch():
    def f(p):
        level = 0.75 * jnp.tanh(p["level"]) ** 2
        edge = 0.5 * p["edge"] ** 2 + jnp.where(p["edge"] < -0.25, jnp.nan, 0)
        return level + edge + p["held"] + 0.5 * p["boxed"] ** 2 + 0.5 * jnp.sum(p["sum"]) ** 2

    x = dict.fromkeys(["level", "edge", "held", "boxed", "fixed"], 0.0) | {"sum": np.zeros(2)}
    free = dict.fromkeys(x)
    bounds = free | {"held": 0, "boxed": -1.5, "fixed": 0}, free | {"fixed": 0}
    lower, upper = jax.jit(
        jax.vmap(lambda sigmas: jmfrtr.profile_intervals(f, x, sigmas=sigmas, bounds=bounds))
    )(np.array([1.0, 2.0]))
    level = np.arctanh(np.sqrt(2 / 3))
    for name, ends in {
        "level": ([-level, -np.inf], [level, np.inf]),
        "edge": ([-0.25, -0.25], [1, 2]),
        "held": ([0, 0], [0.5, 2]),
        "boxed": ([-1, -1.5], [1, 2]),
        "fixed": (0, 0),
        "sum": (-np.inf, np.inf),
    }.items():
        np.testing.assert_allclose(lower[name], ends[0], 1e-4, err_msg=name)
        np.testing.assert_allclose(upper[name], ends[1], 1e-4, err_msg=name)


def test_standard_errors_leave_out_what_a_bound_holds():
    hessian = np.array([[4.0, 1, 1], [1, 3, 1], [1, 1, 2]])

    def f(x, slope):
        return 0.5 * x @ hessian @ x + slope * x[2] + jnp.sum(jnp.array([0, 0, 1.0]) * x[2] ** 1.5)

    x, bounds = np.zeros(3), ([-1, -1, 0], None)
    want = np.pad(np.linalg.inv(hessian[:2, :2]), (0, 1))
    np.testing.assert_allclose(jmfrtr.inverse_hessian(f, x, 1.0, bounds=bounds), want)
    errors = jmfrtr.standard_errors(f, x, 1.0, bounds=bounds)
    np.testing.assert_allclose(errors, np.sqrt(np.diag(want)))
    loose = jmfrtr.inverse_hessian(lambda x: 0.5 * x @ hessian @ x, x, bounds=(-1, 1))
    np.testing.assert_allclose(loose, np.linalg.inv(hessian))


def test_standard_errors_of_a_custom_vjp():
    assert jmfrtr.standard_errors(lambda x: reverse_only_exp(2 * x) - 2 * x, 0.0) == pytest.approx(
        0.5
    )
