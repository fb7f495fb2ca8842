"""The problems have four variables, bounds and two constraint values, and so one program."""

import numpy as np
import pytest
import scipy.sparse
from scipy import optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint

from jmfrtr import Status
from tests.scipy_method.calls import Recorded, minimize

HS71 = {"x0": [1, 5, 5, 1], "bounds": [(1, 5)] * 4}  # Hock and Schittkowski's problem 71
WIDE = {"x0": np.zeros(4), "bounds": optimize.Bounds(-9, 9)}


def cost(x):
    return x[0] * x[3] * x[:3].sum() + x[2]


def both(x):
    return [x.prod(), x @ x]


def jacobian(x):
    return np.array([x.prod() / x, 2 * x])


def hessian(x, y):
    return y[0] * x.prod() / np.outer(x, x) * (1 - np.eye(4)) + 2 * y[1] * np.eye(4)


def as_dicts(record):
    return [
        {"type": "ineq", "fun": record(lambda x, least: x.prod() - least), "args": (25,)},
        {"type": "eq", "fun": record(lambda x: x @ x - 40), "jac": record(lambda x: 2 * x)},
    ]


def as_one(*derivatives):
    limits = [25, 40], [np.inf, 40]
    return lambda record: NonlinearConstraint(record(both), *limits, *map(record, derivatives))


@pytest.mark.parametrize(
    "form",
    [
        as_dicts,
        as_one(),
        as_one(lambda x: scipy.sparse.csr_array(jacobian(x))),
        as_one(jacobian, hessian),
    ],
)
def test_each_form_agrees_with_slsqp_within_the_bounds(form):
    recorded = []

    def record(function):
        recorded.append(Recorded(function))
        return recorded[-1]

    result = minimize(record(cost), constraints=form(record), **HS71)
    expected = optimize.minimize(cost, constraints=as_dicts(lambda f: f), tol=1e-12, **HS71)
    assert result.success
    assert result.constr_violation < 1e-10
    np.testing.assert_allclose(result.x, expected.x, atol=1e-5)
    np.testing.assert_allclose(
        (result.jac + np.hstack(result.v) @ jacobian(result.x))[1:], 0, 0, 1e-7
    )
    assert result.nfev == len(recorded[0].points)
    for function in recorded:
        assert np.min(function.points) >= 1 and np.max(function.points) <= 5


def test_linear_constraints_and_the_signs_of_their_multipliers():
    rows = np.array([[1.0, 1, 0, 0], [0, 0, 1, -1]])
    constraints = (
        LinearConstraint(rows[0], lb=2),
        LinearConstraint(scipy.sparse.csr_array(rows[1:]), ub=-4, keep_feasible=True),
    )
    with pytest.warns(optimize.OptimizeWarning, match="keep_feasible"):
        result = minimize(lambda x, k: k * x @ x, args=(0.5,), constraints=constraints, **WIDE)
    assert result.success
    np.testing.assert_allclose(result.x, [1, 1, -2, 2], rtol=1e-9)
    np.testing.assert_allclose(result.v, [[-1], [2]], rtol=1e-8)


def test_differences_converge_where_the_solution_can_rotate():
    discs = NonlinearConstraint(lambda x: [x[:2] @ x[:2], x[2:] @ x[2:]], -np.inf, 1)
    start = WIDE | {"x0": [0.6, 0.8, 0, -0.5]}
    result = minimize(lambda x: 1 / np.linalg.norm(x[:2] - x[2:]), constraints=discs, **start)
    assert result.success and result.fun == pytest.approx(0.5)


def test_a_constraint_may_have_no_values():
    empty = {"type": "ineq", "fun": lambda x: []}
    result = minimize(cost, constraints=[empty, *as_dicts(lambda f: f)], **HS71)
    assert result.fun == pytest.approx(17.0140173)
    assert [y.size for y in result.v] == [0, 1, 1]
    np.testing.assert_allclose(minimize(optimize.rosen, constraints=empty).x, 1, atol=1e-7)


def test_a_contradiction_is_reported():
    constraints = [NonlinearConstraint(lambda x: x @ x, 0, 1), LinearConstraint(np.ones(4), lb=9)]
    result = minimize(np.sum, constraints=constraints, **WIDE)
    assert (result.status, result.success) == (Status.INFEASIBLE, False)
    assert result.constr_violation > 1


def test_a_constraint_can_raise_and_a_callback_can_stop():
    def failing(x):
        if x[1] < 4.9:
            raise LookupError
        return both(x)

    def stop(x):
        raise StopIteration

    with pytest.raises(LookupError):
        minimize(cost, constraints=NonlinearConstraint(failing, [25, 40], [np.inf, 40]), **HS71)
    result = minimize(cost, constraints=as_dicts(lambda f: f), callback=stop, **HS71)
    assert (result.status, result.nit) == (99, 1)


@pytest.mark.parametrize(
    ("constraint", "words"),
    [
        ({"type": "less", "fun": both}, "'eq' or 'ineq'"),
        (NonlinearConstraint(both, [0, 0, 0], 1), "limits of that size"),
        (NonlinearConstraint(both, 1, 0), "at most `ub`"),
        (NonlinearConstraint(both, 0, 1, lambda x: jacobian(x).T), "`constraint.jac` must"),
        (LinearConstraint(np.ones(3), 0, 1), "4 columns"),
        ([both], "must hold dicts"),
    ],
)
def test_a_wrong_constraint_is_named(constraint, words):
    with pytest.raises((TypeError, ValueError), match=words):
        minimize(cost, constraints=constraint, **HS71)


def test_derivatives_are_guessed_on_the_way_and_measured_at_the_end():
    n, weights = 12, np.linspace(1, 3, 12)
    problem = {"x0": np.full(n, 0.1), "constraints": NonlinearConstraint(lambda x: x @ x, 0, 1)}
    ours = minimize(lambda x: weights @ np.cosh(x - 1), **problem)
    theirs = optimize.minimize(lambda x: weights @ np.cosh(x - 1), tol=1e-12, **problem)
    assert ours.success and ours.nfev < 4 * theirs.nfev
    np.testing.assert_allclose(weights * np.sinh(1 - ours.x), 2 * ours.v[0] * ours.x, rtol=1e-7)


def test_rounding_in_the_slope_of_a_constraint_gives_no_unit():
    """Hock and Schittkowski's problem 33, which starts where two slopes are zero."""
    cone = NonlinearConstraint(lambda x: [x[2] ** 2 - x[:2] @ x[:2], x @ x - 4], 0, np.inf)
    result = minimize(
        lambda x: np.prod(x[0] - [1, 2, 3]) + x[2],
        [0, 0, 3],
        bounds=[(0, None), (0, None), (0, 5)],
        constraints=cone,
    )
    assert result.success and result.fun == pytest.approx(2**0.5 - 6)
