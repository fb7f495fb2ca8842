import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jmfrtr
from jmfrtr import Status
from tests import catalogue
from tests.objectives import START, both_jacobians, rosenbrock


def chain(x):
    return (x[0] - 3) ** 2 + (x[1] - x[0]) ** 2


@pytest.mark.slow
def test_solution_and_derivative_by_the_bound():
    def solve(upper):
        result = jmfrtr.minimize(chain, jnp.array([0.5, 4]), bounds=(0, upper))
        return jnp.append(result.x, result.fun), result

    differentiate = both_jacobians(solve)
    derivatives, result = differentiate(jnp.array([1.0, 5]))
    assert result.success
    np.testing.assert_allclose(result.x, [1, 1])
    np.testing.assert_allclose(derivatives, [[[1, 0], [1, 0], [-4, 0]]] * 2, atol=1e-12)
    assert differentiate(jnp.array([-1.0, 5]))[1].status == Status.NONFINITE


@pytest.mark.slow
def test_matches_bounded_least_squares_under_vmap():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(12, 40, 25)), 3 * rng.normal(size=(12, 40))
    lower, upper = -rng.uniform(0, 0.5, 25), np.where(np.arange(25) % 3, 0.3, np.inf)

    def solve(a, b):
        return jmfrtr.least_squares(lambda x: a @ x - b, jnp.ones(25), bounds=(lower, upper))

    results = jax.vmap(solve)(a, b)
    assert np.all(results.success)
    for x, *data in zip(results.x, a, b, strict=True):
        want = scipy.optimize.lsq_linear(*data, (lower, upper), method="bvls", tol=1e-14).x
        np.testing.assert_allclose(x, want, atol=1e-11)


@pytest.mark.parametrize("hessian", ["auto", pytest.param("differences", marks=pytest.mark.slow)])
def test_f_is_never_evaluated_outside(hessian):
    seen = []
    lower, upper = np.array([-0.7, 0.3, -np.inf, 0.1]), np.array([0.6, 0.3, 0.05, 0.1 + 1e-9])

    def f(x):
        jax.debug.callback(seen.append, x)
        return rosenbrock(x)

    result = jmfrtr.minimize(f, np.array([-5.0, 9, 3, 0]), bounds=(lower, upper), hessian=hessian)
    jax.effects_barrier()
    assert result.success
    assert np.all((lower <= np.array(seen)) & (np.array(seen) <= upper))
    np.testing.assert_allclose(np.clip(result.x - result.jac, lower, upper), result.x, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "start", "minimizer"),
    [
        ("cap", [0, 0], [1, 1]),
        ("product", [0, 0], [0, 0]),
        ("root", [0.9, 0.1], [0, 0.5]),
        ("entropy", [1, 0.9], [1 / np.e] * 2),
        ("faint slope", [0.3, 0.3], [0, 1]),
    ],
)
def test_awkward_corners(name, start, minimizer):
    result = catalogue.solve(name, start, bounds=(0, 1))
    assert result.success
    np.testing.assert_allclose(result.x, minimizer, atol=1e-12)


def test_a_blocked_way_down_does_not_hide_a_free_one():
    def f(x):
        return x[0] ** 2 + x[1] ** 2 + 10 * x[0] * x[1] - x[2] ** 2 + x[2] ** 4

    result = jmfrtr.minimize(f, np.zeros(3), bounds=(np.array([0, 0, -np.inf]), None))
    assert result.success
    assert result.fun == pytest.approx(-0.25)


@pytest.mark.slow
def test_prefix_bounds_in_float32():
    def f(p):
        return rosenbrock(p["a"]) + (p["b"]["c"] + 1) ** 2 + (p["b"]["d"] - 1) ** 2

    x0 = jax.tree.map(np.float32, {"a": START, "b": {"c": 5, "d": 5}})
    result = jmfrtr.minimize(f, x0, bounds=({"a": None, "b": 0.1}, {"a": 0.5, "b": None}))
    assert result.success
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(result.x)), [0.5, 0.25, 0.1, 1], rtol=1e-6)
