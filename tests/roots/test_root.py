import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jmfrtr
from jmfrtr import Status


def circle_and_line(x, units=(1.0, 1.0)):
    return {"circle": units[0] * (x @ x - 25), "line": units[1] * (4 * x[0] - 3 * x[1])}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_units_of_the_equations_change_nothing(dtype):
    results = [
        jmfrtr.root(circle_and_line, dtype([9, 1]), dtype(units))
        for units in ([1, 1], [2.0**40, 2.0**-40], [2.0**-50, 2.0**-30])
    ]
    for result in results:
        assert result.success and result.nit == results[0].nit
        np.testing.assert_allclose(result.x, [3, 4], rtol=4 * np.finfo(dtype).eps)


@pytest.mark.parametrize(("dtype", "n", "error"), [(np.float64, 9, 1e-3), (np.float32, 4, 1e-2)])
def test_the_condition_number_is_not_squared(dtype, n, error):
    matrix = scipy.linalg.hilbert(n).astype(dtype)
    result = jmfrtr.root(lambda x: matrix @ x - matrix.sum(1), np.zeros(n, dtype))
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=error)


@pytest.mark.parametrize(
    ("fun", "x0", "expected"),
    [
        (jnp.arctan, 30.0, 0),
        (lambda x: x**2 - 1, 0.0, 1),
        (lambda x: x**3, 1.0, 0),
        (lambda x: 3 * x, 1.0, 0),
        (lambda x: x - 1e-20, 1.0, 1e-20),
        (lambda x: (1e4 + x + x**3) - 1e4 - 0.3, 2.0, 0.27841799032),
    ],
    ids=["overshoots", "singular start", "triple", "zero", "tiny", "cancels"],
)
def test_roots_that_plain_newton_misses(fun, x0, expected):
    result = jmfrtr.root(fun, x0)
    assert result.success and abs(result.violation - abs(fun(result.x))) < 1e-11
    assert abs(result.x) == pytest.approx(expected, rel=1e-9, abs=1e-28)


@pytest.mark.parametrize(
    ("fun", "bounds", "status", "x"),
    [
        (lambda x: (x - 2) ** 2 + 1, None, Status.INFEASIBLE, 2),
        (lambda x: 1e-30 * ((x - 2) ** 2 + 1e-6), None, Status.INFEASIBLE, 2),
        (lambda x: x**2 + 1, None, Status.INFEASIBLE, 0),
        (lambda x: x - 9, (0, 5), Status.INFEASIBLE, 5),
        (lambda x: jnp.exp(-x), None, Status.UNBOUNDED, None),
        (lambda x: jnp.exp(-((x - 0.49) ** 2)), None, Status.UNBOUNDED, None),
        (lambda x: jnp.log(-x), None, Status.NONFINITE, 0.5),
    ],
)
def test_what_is_no_root_is_no_success(fun, bounds, status, x):
    result = jmfrtr.root(fun, 0.5, bounds=bounds)
    assert result.status == status
    assert x is None or result.x == pytest.approx(x, rel=1e-6, abs=1e-7)


def test_the_filter_crosses_the_ridge_at_which_least_squares_ends():
    def freudenstein_and_roth(x):
        a, b = x
        return jnp.stack([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])

    x0 = np.array([0.5, -2])
    assert jmfrtr.least_squares(freudenstein_and_roth, x0).fun > 24
    np.testing.assert_allclose(jmfrtr.root(freudenstein_and_roth, x0).x, [5, 4])


def test_dependent_equations_have_a_root_too():
    def steady(x):
        flows = jnp.stack([0.3 * x[0] * x[1] - 0.7 * x[2], 0.1 * x[2] ** 2 - x[0]])
        return jnp.stack([flows[1] - flows[0], -1.1 * flows[0], 0.9 * flows[0] - 0.3 * flows[1]])

    result = jmfrtr.root(steady, np.array([1.0, 2, 3]))
    assert result.success and np.abs(steady(result.x)).max() < 1e-13


def test_bounds_choose_the_root():
    result = jmfrtr.root(lambda x: jnp.log(x) * (x + 0.5), 0.01, bounds=(0, None))
    assert result.success and result.x == pytest.approx(1)


def test_ctol_history_aux_and_a_callback():
    options = {"history": 20, "has_aux": True}
    result = jmfrtr.root(lambda x: (x**2 - 2, 3 * x), 9.0, ctol=1e-2, **options)
    assert result.success and 1e-9 < result.violation <= 1e-2 and result.aux == 3 * result.x
    assert result.history.fun[result.nit - 1] == pytest.approx(result.fun)
    stopped = jmfrtr.root(lambda x: x**2 - 2, 9.0, callback=lambda x, info: x < 3, progress=True)
    assert (stopped.status, stopped.nit) == (Status.STOPPED, 2)


@pytest.mark.slow
def test_derivatives_of_two_orders_under_vmap_beside_a_member_without_a_root():
    def solved(a):
        result = jmfrtr.root(lambda x: jnp.stack([x[0] ** 2 - a, x[1] - x[0] ** 3]), jnp.ones(2))
        return result.x[1]

    first, second = jax.jit(jax.vmap(jax.value_and_grad(jax.jacfwd(solved))))(np.array([4.0, -1]))
    np.testing.assert_allclose(first, [3, np.nan])
    np.testing.assert_allclose(second[0], 0.375)


@pytest.mark.slow
@pytest.mark.parametrize("sparsity", ["auto", None])
def test_a_large_boundary_value_problem_and_its_derivative(sparsity):
    n = 20_000 if sparsity else 2100
    t, h, reaction = np.linspace(0, 1, n + 2)[1:-1], 1 / (n + 1), 0 if sparsity else 1e7

    def middle(a):
        def equations(u):
            exact = a * np.sin(np.pi * t)
            curvature = 4 * np.sin(np.pi * h / 2) ** 2 / h**2
            rest = curvature * exact + exact**3 - u**3 + reaction * (exact - u)
            return jnp.diff(jnp.pad(u, 1), 2) / h**2 + rest

        result = jmfrtr.root(equations, np.zeros(n), sparsity=sparsity)
        return result.x[n // 2], result.success

    (value, success), slope = jax.value_and_grad(middle, has_aux=True)(2.0)
    assert success
    np.testing.assert_allclose([value, slope], np.sin(np.pi * t[n // 2]) * np.array([2, 1]), 1e-6)


def test_a_wrong_call_is_named():
    with pytest.raises(ValueError, match=r"returns 3 numbers.*`least_squares`"):
        jmfrtr.root(lambda x: jnp.append(x, 1), np.ones(2))
    with pytest.raises(TypeError, match="no `constraints`"):
        jmfrtr.root(jnp.sin, 1.0, constraints=jmfrtr.Constraint(jnp.cos, 0, 1))
