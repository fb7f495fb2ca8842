"""The errors of constrained fits, against the same fits with the constraints solved by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmfrtr
from jmfrtr import Constraint

T = np.linspace(0, 1, 25)
NOISE = np.random.default_rng(0).normal(0, 0.05, 25)


def parabola(t, a, b, c):
    return a + b * t + c * t**2


def linear_fit(basis, y):
    """The parameters and their covariance."""
    params, (chi2,), *_ = np.linalg.lstsq(basis, y)
    return params, np.linalg.inv(basis.T @ basis) * chi2 / (len(y) - len(params))


@pytest.mark.parametrize(("most", "holds"), [(1.0, True), (9.0, False)])
def test_a_constraint_that_holds_gives_back_a_degree_of_freedom(most, holds):
    y = parabola(T, 1.0, -1.0, 1.5) + NOISE
    twice = Constraint(lambda p: jnp.array([1.0, 3.0]) * p.sum(), upper=np.array([1, 3]) * most)
    fit = jmfrtr.curve_fit(parabola, T, y, constraints=twice)
    # With a + b + c = most, b and c are left.
    mapping = np.array([[-1.0, -1], [1, 0], [0, 1]]) if holds else np.eye(3)
    offset = np.array([most * holds, 0, 0])
    basis = np.vander(T, 3, increasing=True)
    params, covariance = linear_fit(basis @ mapping, y - basis @ offset)
    assert fit.success and fit.dof == 22 + holds
    np.testing.assert_allclose(fit.params, offset + mapping @ params, rtol=1e-10)
    np.testing.assert_allclose(fit.covariance, mapping @ covariance @ mapping.T, rtol=1e-9)


@pytest.mark.slow
def test_a_constraint_on_names_determines_what_the_data_do_not():
    def model(t, gain, first, second, spare):
        return gain * (first + second * t) + 0 * spare

    def fit(y):
        start = {"gain": 1.0, "first": 0.3, "second": 0.3, "spare": 1.0}
        shares = Constraint(lambda p: p["first"] + p["second"], 1, 1)
        return jmfrtr.curve_fit(model, T, y, start, constraints=shares)

    y = 1 + 3 * T + NOISE
    fits = jax.jit(jax.vmap(fit))(np.stack([y, 2 * y]))
    params, covariance = linear_fit(np.vander(T, 2), y)
    assert fits.success.all() and (fits.dof == 23).all() and np.isinf(fits.errors["spare"]).all()
    np.testing.assert_allclose(fits.params["gain"], np.array([1, 2]) * params.sum())
    np.testing.assert_allclose(fits.errors["gain"], np.array([1, 2]) * covariance.sum() ** 0.5)
    np.testing.assert_allclose(fits.errors["first"], fits.errors["second"])


def counting(p, counts):
    return -counts @ jnp.log(p)


def test_the_covariance_of_a_multinomial():
    counts = np.array([30.0, 50, 15, 5])
    p = counts / 100
    constraints = [Constraint(lambda p, _: p.sum(), 1, 1), Constraint(lambda p, _: p[0], upper=0.9)]
    got = jmfrtr.inverse_hessian(counting, p, counts, bounds=(0, 1), constraints=constraints)
    np.testing.assert_allclose(got, (np.diag(p) - np.outer(p, p)) / 100, rtol=1e-12)


def test_a_curved_constraint_adds_its_curvature():
    """The mean direction of von Mises's distribution has the variance 1 / κ along the circle."""

    def errors(kappa):
        on_circle = Constraint(lambda x: x @ x, upper=1)
        x = jnp.array([0.6, 0.8])
        return jmfrtr.standard_errors(lambda y: -kappa * x @ y, x, constraints=on_circle)

    value, slope = jax.jvp(errors, (25.0,), (1.0,))
    np.testing.assert_allclose(value, np.array([0.8, 0.6]) / 5)
    np.testing.assert_allclose(slope, -value / 50)


@pytest.mark.slow
def test_profiles_follow_the_constraints_and_end_at_their_edge():
    def f(p):
        return counting(p[:2], np.array([3.0, 7.0])) + 0.5 * p[2] ** 2 + p[3] ** 2

    limited = Constraint(
        lambda p: jnp.array([p[0] + p[1], p[2] + p[3], p[3]]), [1, -np.inf, 0], [1, 0.25, 0]
    )
    lower, upper = jmfrtr.profile_intervals(f, np.array([0.3, 0.7, 0, 0]), constraints=limited)
    binomial = jmfrtr.profile_intervals(lambda p: f(jnp.array([p, 1 - p, 0, 0])), 0.3)
    np.testing.assert_allclose(lower, [binomial[0], 1 - binomial[1], -1, 0], rtol=1e-4)
    np.testing.assert_allclose(upper, [binomial[1], 1 - binomial[0], 0.25, 0], rtol=1e-4)
