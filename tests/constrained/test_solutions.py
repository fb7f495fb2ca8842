"""Constrained solves against closed forms, certificates of optimality and SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jmfrtr
from jmfrtr import Constraint, Status
from tests.constrained import plane
from tests.constrained.plane import CASES, CIRCLE, INF, SUM, X, Y, terms, weights

_solve = jax.jit(plane.minimize)
solve = functools.partial(plane.solve_by, _solve)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", CASES)
def test_closed_forms(name, dtype):
    f, rows, x0, x, y = CASES[name]
    result, eps = solve(f, rows, x0, dtype=dtype), np.finfo(dtype).eps
    assert result.status == Status.CONVERGED
    assert result.x.dtype == result.violation.dtype == result.multipliers[0].dtype == dtype
    assert result.nit < 100
    np.testing.assert_allclose(result.x, x, rtol=10 * eps**0.75, atol=10 * eps**0.75)
    np.testing.assert_allclose(
        result.jac, np.array(f) @ jax.jacfwd(terms)(np.array(result.x, float)), 1e-5, 4 * eps
    )
    assert result.violation <= 20 * eps**0.75 * max(1, *np.abs(x))
    if y is not None:
        np.testing.assert_allclose(result.multipliers[0][: len(y)], y, rtol=eps**0.4, atol=eps**0.4)


def test_a_saddle_on_the_constraint_is_left():
    result = solve(weights(xx=1, yy=-1), [(1, CIRCLE, 1)], [1, 0])
    assert result.success
    assert result.fun == pytest.approx(-1)


PARABOLA = (0, weights(y=1, xx=-1), 0)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("f", "row", "x0", "least"),
    [
        (weights(xy=1, yy=1), PARABOLA, [1, 0.5], -27 / 256),
        (weights(x=1, xy=-1), (1, CIRCLE, 1), [0.3, 1.2], -(27**0.5) / 4),
    ],
)
def test_an_inflection_that_only_the_curve_of_a_constraint_shows_is_passed(
    f, row, x0, least, dtype
):
    """On the constraint, f begins as x³ at x = 0. On its tangent there, f is constant."""
    result = solve(f, [row], x0, dtype=dtype)
    assert result.success
    assert result.fun == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize(
    ("f", "row"),
    [(weights(yy=1), PARABOLA), (weights(xx=1, xy=-2, yy=1), (0, weights(y=1, x=-1, xx=-1), 0))],
)
def test_a_flat_minimizer_is_not_followed_for_ever(f, row):
    """f is x⁴ on the constraint, so it shows a fall at any distance from its minimizer."""
    result = solve(f, [row], [2, 0.5], maxiter=200)
    assert result.success
    np.testing.assert_allclose(result.x, 0, atol=1e-5)


def test_bounds_hold_beside_constraints():
    result = solve(SUM, [(-INF, CIRCLE, 1)], [0, 0], bounds=([-0.6, -INF], INF))
    assert result.success
    assert result.x[0] == -0.6
    np.testing.assert_allclose([result.x[1], result.multipliers[0][0]], [-0.8, 0.625])


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_scaling_a_constraint_or_f_changes_nothing(factor):
    def run(a, b):
        rows = [(-INF, np.multiply(b, CIRCLE), b), (0.2, weights(xy=1), INF)]
        return solve(np.multiply(a, weights(x=1, y=3)), rows, [-2, -1])

    plain = run(1, 1)
    for a, b in ((1, factor), (factor, 1)):
        scaled = run(a, b)
        assert scaled.success
        np.testing.assert_allclose(scaled.history.fun[:6], a * plain.history.fun[:6], rtol=1e-9)
        np.testing.assert_allclose(scaled.x, plain.x, rtol=1e-12)
        np.testing.assert_allclose(scaled.multipliers[0][0], a / b * plain.multipliers[0][0])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("rows", "bounds", "violation"),
    [
        ([(1, X, INF), (-INF, X, 0)], (-INF, INF), 0.5),
        ([(-1, CIRCLE, -1)], (-INF, INF), 1),
        ([(5, SUM, INF)], (0, 1), 3),
        ([(1, SUM, 1), (2, SUM, 2)], (-INF, INF), 0.5),
    ],
)
def test_an_infeasible_problem_ends_soon_at_its_least_violation(rows, bounds, violation, dtype):
    result = solve(weights(x=1, yy=1), rows, [3, 0.5], bounds, dtype=dtype)
    assert result.status == Status.INFEASIBLE
    assert result.violation == pytest.approx(violation, rel=1e-3)
    assert result.nit < 60
    assert "violation" in result.message


@pytest.mark.parametrize("gap", [1, 0.05])
def test_a_way_downhill_does_not_hide_that_a_problem_is_infeasible(gap):
    across = weights(x=1, y=-1)
    result = solve(SUM, [(gap, across, INF), (-INF, across, 0)], [0, 0])
    assert result.status == Status.INFEASIBLE
    assert result.violation == pytest.approx(gap / 2)


def test_a_solution_whose_rounding_dwarfs_the_start_is_still_returned():
    rows = [(-1, weights(xx=1, yy=-2), -1)]
    result = solve(weights(xx=1, yy=1, x=-2e6, y=-2e6), rows, [1, 1])
    assert result.status in (Status.CONVERGED, Status.STALLED)
    np.testing.assert_allclose(result.x, np.array([2**0.5, 1]) * (1 + 2**0.5) * 1e6 / 3)


def test_an_objective_that_falls_along_the_constraint_is_unbounded():
    assert solve(SUM, [(0, weights(x=1, y=-1), 0)], [1, 2]).status == Status.UNBOUNDED
    assert solve(weights(x=1, y=2), [(0, weights(x=1, y=-1), 0)], [1, 2]).status == Status.UNBOUNDED
    assert solve(X, [(0, Y, INF)], [1, 2]).status == Status.UNBOUNDED


def test_a_point_without_multipliers_is_found_and_not_called_a_success_too_soon():
    # The two discs touch at the origin.
    rows = [(-INF, weights(xx=1, yy=1, x=2), 0), (-INF, weights(xx=1, yy=1, x=-2), 0)]
    result = solve(Y, rows, [1, 1])
    assert result.status in (Status.CONVERGED, Status.STALLED)
    np.testing.assert_allclose(result.x, 0, atol=1e-5 if result.success else 1e-3)


@pytest.mark.parametrize("maxiter", [0, 1, 2, 3])
def test_after_a_failure_the_best_point_is_feasible(maxiter):
    result = solve(SUM, [(-INF, CIRCLE, 1)], [0.1, 0.2], maxiter=maxiter)
    assert (result.status, result.nit) == (Status.MAXITER, maxiter)
    assert result.violation <= 1e-7
    assert result.fun == pytest.approx(result.x.sum())
    assert result.fun <= 0.3 + 1e-12


def test_the_iterations_that_a_run_took_are_enough():
    f, rows, x0, *_ = CASES["equality"]
    assert solve(f, rows, x0, maxiter=int(solve(f, rows, x0).nit)).success


def test_invalid_traced_input_is_nonfinite():
    assert solve(SUM, [(2, CIRCLE, 1)], [1, 1]).status == Status.NONFINITE
    assert solve(SUM, [(1, weights(x=np.nan), 1)], [1, 1]).status == Status.NONFINITE


def test_the_history_and_the_callback_see_the_violation():
    f, rows, x0, *_ = CASES["equality"]
    result = solve(f, rows, x0)
    violations = result.history.violation
    assert np.isfinite(violations).sum() == result.nit
    assert violations[0] > 1e-3 and violations[result.nit - 1] < 1e-12
    stopped = solve(f, rows, x0, stop_below=1e-5)
    assert stopped.status == Status.STOPPED
    assert stopped.nit == 1 + np.argmax(violations < 1e-5)
    assert "violation" in str(result)
    assert "violation" in [line.get_label() for line in jmfrtr.plot_history(result).lines]


def test_random_convex_programs_meet_the_kkt_conditions():
    random = np.random.default_rng(0)
    for _ in range(40):
        f = weights(xx=random.random(), yy=random.random(), x=random.normal(), y=random.normal())
        rows = [(-INF, weights(xx=1, yy=2, x=random.normal()), 3)]
        rows += [(-INF, weights(x=a, y=b), 0.1) for a, b in random.normal(size=(3, 2))]
        result = solve(f, rows, 10 * random.normal(size=2))
        c, upper = np.array([r[1] for r in rows]), np.array([r[2] for r in rows])
        y, slack = np.array(result.multipliers[0]), upper - c @ terms(result.x)
        assert result.success
        assert min(y) >= 0 and min(slack) > -1e-11 and max(y * slack) < 1e-10
        np.testing.assert_allclose((f + y @ c) @ jax.jacfwd(terms)(result.x), 0, atol=1e-9)


def hs71(x):
    return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]


@pytest.mark.slow
def test_scipys_forms_with_tolerances_and_a_bar(capsys):
    ones = np.ones((1, 4))
    options = {
        "bounds": scipy.optimize.Bounds(1, 5),
        "constraints": [
            scipy.optimize.NonlinearConstraint(lambda x: [x.prod(), x[0]], (25, 0), INF),
            {"type": "eq", "fun": lambda x, total: x @ x - total, "args": (40,)},
            scipy.optimize.LinearConstraint(ones, ub=20),
            scipy.optimize.LinearConstraint(scipy.sparse.csr_array([[0, 1, 0, 0]]), ub=4.7),
            {"type": "ineq", "fun": lambda x: x[3]},
        ],
    }
    x0 = np.array([1.0, 5, 5, 1])
    peer = scipy.optimize.minimize(hs71, x0, method="SLSQP", tol=1e-12, **options)
    result = jmfrtr.minimize(
        lambda x, _: hs71(x), x0, ("unused",), gtol=1e-6, ctol=1e-7, progress=True, **options
    )
    assert result.success and result.violation <= 1e-7
    np.testing.assert_allclose(result.x, peer.x, rtol=1e-5)
    assert [y.shape for y in result.multipliers] == [(2,), (1,), (1,), (1,), (1,)]
    assert "violation=" in capsys.readouterr().err


@pytest.mark.slow
def test_least_squares_of_a_pytree_with_a_pytree_of_constraints():
    def residuals(p, data):
        return [p["w"] - data, p["b"] - 2], p["b"]

    def limited(p, data):
        return {"norm": jnp.linalg.norm(p["w"]), "b": p["b"]}  # no gradient at the start

    constraint = Constraint(limited, {"norm": -INF, "b": 3}, {"norm": 1, "b": INF})
    x0, data = {"w": jnp.zeros(2), "b": 0.0}, jnp.array([3.0, 4.0])
    result = jmfrtr.least_squares(residuals, x0, data, has_aux=True, constraints=constraint)
    assert result.success
    np.testing.assert_allclose([*result.x["w"], result.aux], [0.6, 0.8, 3])
    assert result.multipliers[0] == pytest.approx({"norm": 4, "b": -1})


@pytest.mark.slow
def test_multistart_prefers_feasible_runs_and_lanes_agree():
    # The violation has a local minimizer at -1, where f is lower than on the feasible set.
    def humps(x):
        return jnp.exp(-((x[0] + 1) ** 2)) + 2 * jnp.e * jnp.exp(-((x[0] - 99) ** 2))

    level = Constraint(humps, lower=2)
    starts = jnp.array([[-1.5, 1.0], [-1.0, 0.0], [97.8, 1.0]])
    run = jax.jit(
        lambda maxiter: jmfrtr.multistart(
            lambda x: x[0] + x[1] ** 2, starts, constraints=level, lanes=2, maxiter=maxiter
        )
    )
    runs, best = run(1000)
    assert runs.status.tolist() == [Status.INFEASIBLE, Status.INFEASIBLE, Status.CONVERGED]
    np.testing.assert_allclose(runs.x[:, 0], [-1, -1, 98], atol=1e-6)
    assert best.fun == pytest.approx(98)
    runs, best = run(1)
    assert not runs.success.any()
    assert best.violation == runs.violation.min() == runs.violation[2]


def test_f_and_the_constraints_are_differentiated_once_in_the_program():
    """Beside the model of a pass, the line search and the probe need only their values."""

    def solve(x0):
        limited = Constraint(lambda x: jnp.arctan(x[0]), 1)
        return jmfrtr.minimize(lambda x: jnp.arcsinh(x @ x), x0, constraints=limited)

    text = str(jax.make_jaxpr(solve)(jnp.ones(2)))
    assert (text.count("= atan "), text.count("= asinh ")) == (3, 3)


@pytest.mark.parametrize(
    ("constraints", "error", "words"),
    [
        (jnp.sum, TypeError, "must be a jmfrtr.Constraint"),
        (Constraint(1.0), TypeError, "must be a function"),
        (Constraint(lambda x: x > 0), TypeError, "not a comparison"),
        (Constraint(lambda x: None), TypeError, "returned None"),
        (Constraint(lambda x: x[:0]), ValueError, "no values"),
        ({"type": "eq", "fun": lambda x: None}, TypeError, "returned None"),
        (
            Constraint(lambda x: jax.pure_callback(np.sin, x, x), 0),
            TypeError,
            "A constraint has no",
        ),
        (Constraint(np.sin, 0), TypeError, "jax.numpy"),
        (Constraint(jnp.sin, 1, 0), ValueError, r"constraints\[0\]` leaves no room"),
        (Constraint(jnp.sin, np.zeros(3)), ValueError, r"lower side of `constraints\[0\]"),
        ({"type": "less", "fun": jnp.sum}, ValueError, "'eq' or 'ineq'"),
        (scipy.optimize.LinearConstraint(np.eye(3)), ValueError, "3 columns"),
        (scipy.optimize.LinearConstraint(np.eye(2), keep_feasible=True), ValueError, "only `bou"),
    ],
)
def test_a_wrong_constraint_is_named(constraints, error, words):
    with pytest.raises(error, match=words):
        jmfrtr.minimize(jnp.sum, jnp.ones(2), constraints=constraints)


@pytest.mark.parametrize("call", [functools.partial(jmfrtr.Solver, jnp.sum), jmfrtr.optimizer])
def test_other_entry_points_refuse_constraints(call):
    with pytest.raises(TypeError, match="does not take `constraints`"):
        call(constraints=Constraint(jnp.sum, 0))
