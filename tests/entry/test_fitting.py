"""Least squares, preconditioning and standard errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jmfrtr
from tests.objectives import START, reverse_only_exp, rosenbrock

TIMES = np.linspace(0, 4e4, 30)
DATA = 3e7 * np.exp(-1e-4 * TIMES) * (1 + 0.05 * np.cos(TIMES))


def decay(p, data, exp=jnp.exp):
    return p[0] * exp(-p[1] * TIMES) - data


@pytest.mark.parametrize("exp", [jnp.exp, pytest.param(reverse_only_exp, marks=pytest.mark.slow)])
def test_least_squares_matches_scipy_on_badly_scaled_parameters(exp):
    def residuals(p, data):
        r = decay(p, data, exp)
        return {"early": r[:10].reshape(2, 5), "late": r[10:]}, r[0]

    start = np.array([1e7, 5e-4])
    want = scipy.optimize.least_squares(
        decay, start, args=(DATA, np.exp), x_scale=start, xtol=1e-15, ftol=1e-15
    )
    got = jmfrtr.least_squares(residuals, start, DATA, has_aux=True)
    assert got.success
    assert got.hessian_mode == "gauss-newton"
    np.testing.assert_allclose(got.x, want.x, rtol=1e-6)
    np.testing.assert_allclose([got.fun, got.aux], [want.cost, want.fun[0]], rtol=1e-4)


@pytest.mark.slow
def test_least_squares_derivative_uses_the_true_hessian():
    def fit(data):
        return jmfrtr.least_squares(decay, np.array([1e7, 5e-4]), data).x

    def cost(p, data):
        return jnp.sum(decay(p, data) ** 2)

    derivative, p = jax.jit(jax.jacrev(lambda data: (fit(data),) * 2, has_aux=True))(DATA)
    mixed = jax.jacfwd(jax.grad(cost), 1)(p, DATA)
    want = -np.linalg.solve(jax.hessian(cost)(p, DATA), mixed)
    np.testing.assert_allclose(derivative, want, rtol=1e-7)


def test_least_squares_rejects_what_is_not_a_residual():
    with pytest.raises(TypeError, match="has_aux=True"):
        jmfrtr.least_squares(lambda x: (x, 3), START)


@pytest.mark.slow
def test_preconditioner_keeps_products_few():
    def solve(target, d):
        result = jmfrtr.minimize(
            lambda x: 0.5 * jnp.sum(d * (x - target) ** 2),
            jnp.zeros(d.size),
            preconditioner=lambda x, v: v / d,
        )
        return jnp.mean(result.x), result

    derivative, result = jax.jit(jax.grad(solve, has_aux=True))(1.0, jnp.logspace(0, 8, 10**6))
    assert result.success
    assert result.nhev <= 3 * result.nit + 3
    np.testing.assert_allclose(result.x, 1, rtol=1e-12)
    assert derivative == pytest.approx(1)


def test_a_preconditioner_is_a_change_of_variables():
    root = np.array([30.0, 0.2])
    options = {"method": jmfrtr.MFRTR.replace(filter_capacity=0), "history": 12, "maxiter": 12}
    want = jmfrtr.minimize(lambda y: rosenbrock(y / root), root * START, **options)
    got = jmfrtr.minimize(rosenbrock, START, preconditioner=lambda x, v: v / root**2, **options)
    for field in ("fun", "radius", "step_norm"):
        np.testing.assert_allclose(getattr(got.history, field), getattr(want.history, field), 1e-5)


@pytest.mark.slow
def test_identity_preconditioner():
    result = jmfrtr.minimize(
        lambda x: jnp.sum(jnp.cosh(x - 1)), np.zeros(300), preconditioner=lambda x, v: v
    )
    np.testing.assert_allclose(result.x, 1)


@pytest.mark.slow
def test_preconditioner_with_bounds():
    d, target = np.logspace(0, 6, 400), np.linspace(-1, 2, 400)
    result = jmfrtr.minimize(
        lambda x: jnp.sum(d * jnp.cosh(x - target)),
        np.full(400, 0.5),
        preconditioner=lambda x, v: v / d,
        bounds=(0, 1),
    )
    assert result.success
    np.testing.assert_allclose(result.x, np.clip(target, 0, 1), atol=1e-10)


def test_standard_errors_match_statsmodels():
    import statsmodels.api as sm

    data = sm.datasets.spector.load()
    design, grade = sm.add_constant(data.exog.to_numpy(), prepend=False), data.endog.to_numpy()
    want = sm.Logit(grade, design).fit(disp=False)

    def nll(p, design):
        logit = design[:, :3] @ p["slopes"] + p["z"]
        return jnp.sum(jax.nn.softplus(logit) - grade * logit)

    x = jmfrtr.minimize(nll, {"slopes": np.zeros(3), "z": 0.0}, design).x
    errors = jmfrtr.standard_errors(nll, x, design)
    np.testing.assert_allclose(np.append(errors["slopes"], errors["z"]), want.bse, rtol=1e-8)
    np.testing.assert_allclose(jmfrtr.inverse_hessian(nll, x, design), want.cov_params(), 1e-7)


def test_only_a_positive_definite_hessian_is_inverted():
    def f(x, hessian):
        return 0.5 * x @ hessian @ x

    rank_one = np.outer([0.1, 0.7], [0.1, 0.7])
    for hessian in (np.diag([1.0, -1]), np.array([[1.0, 2], [2, 1]]), rank_one, np.zeros((2, 2))):
        assert np.all(np.isnan(jmfrtr.standard_errors(f, START, hessian)))
    np.testing.assert_allclose(
        jmfrtr.standard_errors(f, START, np.diag([1e-20, 1e20])), [1e10, 1e-10]
    )


def test_a_dense_inverse_has_a_stated_limit():
    with pytest.raises(ValueError, match=r"limit.*10000"):
        jmfrtr.inverse_hessian(rosenbrock, np.zeros(10**6))
    with pytest.raises(ValueError, match=r"limit.*10000"):
        jmfrtr.standard_errors(lambda x: jnp.sum(x) ** 2 + x @ x, np.zeros(10**6))
