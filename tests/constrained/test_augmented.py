"""The augmented Lagrangian, which large dense problems get, on problems that are easy to check."""

import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jmfrtr
from jmfrtr import Constraint, Status
from jmfrtr._constrained import task
from jmfrtr._constrained.augmented.penalty import Penalty
from jmfrtr._problem.bounds import Box
from jmfrtr._tracing import cache
from tests.constrained import plane
from tests.constrained.plane import CASES, CIRCLE, INF, SUM, H, X, Y, weights


def by_rounds(function):
    """Compiled, with the method of a problem that is too large to factorize."""

    def traced(*arguments):
        with (
            mock.patch.object(task.Task, "is_dense", return_value=False),
            mock.patch.object(cache, "_CACHE", type(cache._CACHE)()),
        ):
            return function(*arguments)

    return jax.jit(traced)


solve = functools.partial(plane.solve_by, by_rounds(plane.minimize))


def test_the_penalty_is_the_least_over_a_slack():
    rng, limits = np.random.default_rng(0), [(0, 0), (-1, 1), (-INF, 0), (0, INF)] * 5
    (c, y), rho = 2 * rng.normal(size=(2, 20)), rng.uniform(0.5, 5, 20)
    penalty = Penalty(y, rho, Box(*np.transpose(limits)))
    peer = scipy.optimize.minimize(
        lambda s: (y @ (c - s) + rho @ (c - s) ** 2 / 2, -y - rho * (c - s)),
        np.zeros(20),
        jac=True,
        bounds=limits,
        tol=1e-15,
    )
    value, slopes = jax.jit(jax.value_and_grad(penalty.value))(c)
    assert value == pytest.approx(peer.fun)
    np.testing.assert_allclose(penalty.residuals(c), c - peer.x, atol=1e-6)
    np.testing.assert_allclose(penalty.slopes(c), slopes, atol=1e-14)
    np.testing.assert_allclose(
        np.diag(penalty.curvatures(c)), jax.jit(jax.hessian(penalty.value))(c)
    )


@pytest.mark.slow
class TestInThePlane:
    def test_the_multipliers_of_too_many_equalities_stay_small(self):
        f, rows, x0, *_ = CASES["more equalities than variables"]
        for start in x0 + 0.05 * np.random.default_rng(0).normal(size=(10, 2)):
            result = solve(f, rows, start, dtype=np.float32)
            assert result.success and np.abs(result.multipliers[0]).max() < 1e4

    @pytest.mark.parametrize("dtype", [np.float64, np.float32])
    @pytest.mark.parametrize("name", CASES)
    def test_closed_forms(self, name, dtype):
        f, rows, x0, x, y = CASES[name]
        result, eps = solve(f, rows, x0, dtype=dtype), np.finfo(dtype).eps
        assert result.status == Status.CONVERGED
        np.testing.assert_allclose(result.x, x, rtol=eps**0.5, atol=eps**0.5)
        assert result.violation <= 20 * eps**0.75 * max(1, *np.abs(x))
        if y is not None:
            np.testing.assert_allclose(result.multipliers[0][: len(y)], y, eps**0.3, eps**0.3)

    @pytest.mark.parametrize("of_f", [1e-8, 1e8])
    @pytest.mark.parametrize("of_c", [1e-8, 1e8])
    def test_the_units_of_f_and_c_do_not_matter(self, of_f, of_c):
        rows = [(of_c, of_c * np.array(CIRCLE), of_c)]
        result = solve(of_f * np.array(SUM), rows, [1, 0.5])
        assert result.success
        np.testing.assert_allclose([*result.x, result.multipliers[0][0]], [-H, -H, H * of_f / of_c])

    def test_a_saddle_on_the_constraint_is_left(self):
        result = solve(weights(xx=1, yy=-1), [(1, CIRCLE, 1)], [1, 0])
        assert result.success and result.fun == pytest.approx(-1)

    def test_a_bound_holds_together_with_a_constraint(self):
        result = solve(SUM, [(-INF, CIRCLE, 1)], [0, 0], bounds=([-0.6, -INF], INF))
        assert result.success and result.x[0] == -0.6
        np.testing.assert_allclose([result.x[1], result.multipliers[0][0]], [-0.8, 1 / 1.6])

    def test_a_contradiction_ends_at_the_least_violation(self):
        result = solve(CIRCLE, [(1, X, INF), (-INF, X, -1)], [3, 3])
        assert result.status == Status.INFEASIBLE
        assert 1 <= result.violation < 2

    def test_a_fall_along_the_feasible_set_is_unbounded(self):
        assert solve(X, [(0, Y, 0)], [1, 1]).status == Status.UNBOUNDED

    def test_a_start_or_a_limit_that_is_not_valid(self):
        assert solve(SUM, [(1, CIRCLE, 1)], [np.nan, 0]).status == Status.NONFINITE
        assert solve(SUM, [(2, CIRCLE, 1)], [1, 0]).status == Status.NONFINITE

    @pytest.mark.parametrize("maxiter", [0, 1, 3])
    def test_a_run_that_is_cut_short_returns_no_worse_a_point(self, maxiter):
        result = solve(SUM, [(1, CIRCLE, 1)], [3, 4], maxiter=maxiter)
        assert (result.status, result.nit) == (Status.MAXITER, maxiter)
        assert result.violation == pytest.approx(abs(result.x @ result.x - 1))
        assert result.violation <= 24

    def test_the_history_and_the_callback_see_each_iteration(self):
        result = solve(SUM, [(1, CIRCLE, 1)], [3, 4], stop_below=0.01)
        violations = result.history.violation
        assert result.status == Status.STOPPED and np.isnan(violations[result.nit :]).all()
        assert violations[result.nit - 1] < 0.01 <= violations[: result.nit - 1].min()


@pytest.mark.slow
@pytest.mark.versions
def test_planted_quadratic_programs_to_a_tolerance():
    @by_rounds
    def solve(hessian, slope, rows, upper):
        limited = Constraint(lambda x: rows @ x, upper=upper)
        f = lambda x: x @ (hessian @ x / 2 + slope)  # noqa: E731
        return jmfrtr.minimize(f, jnp.zeros(30), constraints=limited, gtol=1e-8, ctol=1e-9)

    for seed in range(10):
        rng = np.random.default_rng(seed)
        root, rows, x = (rng.normal(size=shape) for shape in ((40, 30), (50, 30), 30))
        y = np.where(np.arange(50) < 15, rng.uniform(0.5, 2, 50), 0)
        upper = rows @ x + np.where(y > 0, 0, rng.uniform(0.1, 1, 50))
        result = solve(root.T @ root, -root.T @ root @ x - y @ rows, rows, upper)
        assert result.success and result.violation <= 1e-9, seed
        np.testing.assert_allclose(result.x, x, atol=1e-7)
        np.testing.assert_allclose(result.multipliers[0], y, atol=1e-6)
