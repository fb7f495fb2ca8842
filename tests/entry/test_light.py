"""`LIGHT`: its stop, a capped run, and its derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmfrtr
from jmfrtr import LIGHT, Status
from tests.objectives import START, both_jacobians, exp_minus_linear, rosenbrock, with_spectrum

pytestmark = [pytest.mark.slow, pytest.mark.versions]  # the program itself is the point
TARGETS = np.linspace(0.5, 4, 12)


def excess(x, t):
    return jnp.exp(x) - t


SOLVES = {
    "minimize": lambda *given, **options: jmfrtr.minimize(exp_minus_linear, *given, **options),
    "least_squares": lambda *given, **options: jmfrtr.least_squares(excess, *given, **options),
    "root": lambda *given, **options: jmfrtr.root(excess, *given, **options),
}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", SOLVES)
def test_the_default_stop_serves_cold_and_warm_starts(name, dtype):
    def step(x, t):
        end = SOLVES[name](x, t, method=LIGHT)
        return end.x, end

    targets = (TARGETS * np.array([1, 1, 1.01, 1.01, 1.01 + 1e-6, 3])[:, None]).astype(dtype)
    ends = jax.lax.scan(step, np.zeros(12, dtype), targets)[1]
    assert np.all(ends.success)
    np.testing.assert_allclose(ends.x, np.log(targets), atol=10 * np.finfo(dtype).eps ** 0.5 / 3)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_default_stop_takes_no_huge_slope_runaway_or_pole_for_rounding(dtype):
    large = float(np.finfo(dtype).max) ** 0.6  # its square overflows
    with_minimizer = [
        lambda z: large * (z @ z),
        lambda z: (z @ z) / large,
        lambda z: 1e-7 * (z[0] + 5e6) ** 2 + jnp.cosh(z[1]),
    ]
    without = [
        lambda z: z[0] + z[1] ** 2,
        lambda z: (z[0] - z[1]) ** 2 - z[0],
        lambda z: jnp.log(jnp.abs(z[0])) + z[1] ** 2,
        lambda z: -1e3 / z[0] ** 2 + z[1] ** 2,
        lambda z: -1 / jnp.linalg.norm(z),
    ]

    @jax.jit
    def solve(which, x0):
        def f(x):
            return jax.lax.switch(which, with_minimizer + without, x - 0.3)

        return jmfrtr.minimize(f, x0, method=LIGHT)

    for x0 in np.random.default_rng(0).uniform(1, 2, (8, 2)).astype(dtype):
        ends = [solve(which, x0) for which in range(8)]
        assert [bool(end.success) for end in ends] == [True] * 3 + [False] * 5
        for end, first in zip(ends, [0.3, 0.3, -5e6], strict=False):
            np.testing.assert_allclose(end.x, [first, 0.3], rtol=1e-4)


def test_a_start_in_a_valley_of_minimizers_stays_there():
    def f(x, shares):
        return jax.nn.logsumexp(x) - shares @ x

    solve = jax.jit(lambda x0, shares: jmfrtr.minimize(f, x0, shares, method=LIGHT))
    for logits in np.random.default_rng(0).normal(size=(20, 6)):
        end = solve(logits, np.exp(logits) / np.exp(logits).sum())
        assert end.success
        np.testing.assert_allclose(end.x - end.x.mean(), logits - logits.mean(), atol=1e-13)
        assert abs(end.x.mean() - logits.mean()) < 1


@pytest.mark.parametrize("name", SOLVES)
def test_a_capped_run_has_the_implicit_derivative_at_its_last_point(name):
    def solve(t):
        tolerance = {"ctol" if name == "root" else "gtol": 1e-12}
        end = SOLVES[name](np.zeros(12), t, method=LIGHT, maxiter=2, history=2, **tolerance)
        return end.x, end

    jacobians, end = both_jacobians(solve)(TARGETS)
    assert (end.status, end.nit) == (Status.MAXITER, 2)
    assert end.fun == end.history.fun[1] and np.any(end.x != 0)
    slopes = np.exp(end.x) + (excess(end.x, TARGETS) if name == "least_squares" else 0)
    np.testing.assert_allclose(jacobians, [np.diag(1 / slopes)] * 2, rtol=1e-9, atol=1e-11)


def test_bounds_many_starts_and_second_derivatives():
    def total(t):
        starts, options = np.zeros((2, 12)), {"method": LIGHT, "bounds": (None, 1.0), "gtol": 1e-11}
        return jmfrtr.multistart(exp_minus_linear, starts, t * TARGETS, **options).best.x.sum()

    free = np.sum(np.e > TARGETS)
    assert jax.jit(jax.hessian(total))(1.0) == pytest.approx(-free)


def test_a_derivative_is_right_or_nan():
    def solve(b, matrix, bend):
        def f(x):
            return (
                x @ matrix @ x / 2
                - b @ x
                + bend * jnp.sum((x / jnp.linalg.norm(x) - b) ** 2)
                + bend * b @ x
            )

        return jmfrtr.minimize(f, np.arange(1.0, 7), method=LIGHT, gtol=1e-5).x

    jacobian, b = jax.jit(jax.jacrev(solve)), np.linspace(1, 2, 6)
    for condition in (1, 1e3, 1e6):
        matrix = with_spectrum(np.geomspace(1, condition, 6), 0)[0]
        np.testing.assert_allclose(jacobian(b, matrix, 0.0) @ matrix, np.eye(6), atol=1e-6)
    # Only the direction of x matters here, so the Hessian is singular at every minimizer.
    assert np.all(np.isnan(jacobian(b, np.zeros((6, 6)), 1.0)))


def test_a_controller_with_three_iterations_a_step_moves():
    def plan(x0, goal):
        disc = jmfrtr.Constraint(lambda x: x @ x, upper=1)
        options = {"method": LIGHT, "maxiter": 3, "constraints": disc}
        return jmfrtr.minimize(lambda x: jnp.sum((x - goal) ** 2), x0, **options)

    def track(goal):
        return jax.lax.scan(lambda x, _: (plan(x, goal).x,) * 2, np.zeros(2), length=6)[1]

    path, slopes = jax.jit(lambda goal: jax.jvp(track, (goal,), (goal,)))(np.array([3.0, 4]))
    assert np.linalg.norm(path[0]) > 0.1
    np.testing.assert_allclose(path[-1], [0.6, 0.8], atol=1e-6)
    assert np.all(np.isfinite(slopes))
    np.testing.assert_allclose(slopes[-1], 0, atol=1e-6)


def test_what_is_left_out_is_not_in_the_program():
    def size(method):
        solve = jax.jit(lambda x0: jmfrtr.minimize(rosenbrock, x0, gtol=1e-6, method=method))
        return solve.lower(START).as_text().count("stablehlo.while")

    assert size(LIGHT) <= 5 < size(jmfrtr.TUNED)
