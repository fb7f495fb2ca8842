"""Problems as people write them: singular at a bound, in mixed units, degenerate or kinked."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jmfrtr
from benchmarks.problems.planted import FAMILIES, error, in_units
from jmfrtr import Constraint, Status

INF = np.inf
ORDERED = Constraint(lambda w: w[0] - w[1], upper=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        pytest.param("equilibrium", np.float64, marks=pytest.mark.versions),
        ("transport", np.float32),
        ("truss", np.float32),
        ("budget", np.float32),
        ("enclosing", np.float64),
        ("portfolio", np.float64),
    ],
)
def test_planted_answers_in_any_units(name, dtype):
    family = in_units(FAMILIES[name])

    @jax.jit
    def solve(x0, args, bounds, limits):
        limited = Constraint(family.c, *limits)
        return jmfrtr.minimize(family.f, x0, args, bounds=bounds, constraints=limited)

    for seed in range(20):
        case = family.draw(np.random.default_rng(seed))
        given = jax.tree.map(lambda a: np.asarray(a, dtype), case)
        result = solve(given.x0, given.args, given.bounds, given.limits)
        assert result.success, seed
        assert error(case, result.x) < 10 * np.finfo(dtype).eps ** 0.5, seed
        np.testing.assert_array_equal(result.x == 0, case.answer == 0)
        if name == "portfolio":  # its last two caps are not reached
            np.testing.assert_array_equal(result.multipliers[0][2:], 0)
            covariance, returns, rows = given.args[1:]
            nearby = given.args[0], covariance, 1.001 * returns, rows
            again = solve(result.x, nearby, given.bounds, given.limits)
            assert again.success and again.nit <= 5


@pytest.mark.slow
def test_f_is_evaluated_only_within_the_bounds():
    seen = []

    def f(p):
        jax.debug.callback(seen.append, p)
        return p @ jnp.log(p)

    moments = Constraint(lambda p: jnp.array([p.sum(), p @ jnp.arange(4.0)]), [1, 0.1], [1, 0.1])
    result = jmfrtr.minimize(f, jnp.array([1.0, 0, 0, -1]), bounds=(0, 1), constraints=moments)
    jax.effects_barrier()
    assert result.success and np.min(seen) >= 0 and np.max(seen) <= 1
    np.testing.assert_allclose(np.diff(np.log(result.x), 2), 0, atol=1e-12)


@pytest.mark.slow
def test_a_category_with_no_counts_ends_beside_its_bound():
    counts, total = np.array([5.0, 3, 0, 2]), Constraint(jnp.sum, 1, 1)
    result = jmfrtr.minimize(
        lambda p: -counts @ jnp.log(p), jnp.full(4, 0.25), bounds=(0, 1), constraints=total
    )
    assert result.success and result.nit < 30
    np.testing.assert_allclose(result.x, counts / 10, atol=1e-20)


@pytest.mark.slow
def test_a_tail_is_no_minimizer():
    above = Constraint(lambda x: x[1], lower=0.5)
    result = jmfrtr.minimize(lambda x: jnp.exp(-x[0]) + x[1] ** 2, jnp.ones(2), constraints=above)
    assert result.status == Status.UNBOUNDED


def statuses_on_separable_classes(loss, constraint, dtype):
    """Every row has a positive margin at w = (1, …, 1), which is feasible."""

    @jax.jit
    def solve(w, rows):
        return jmfrtr.minimize(lambda w: loss(rows @ w), w, constraints=constraint).status

    for seed in range(8):
        random = np.random.default_rng(seed)
        rows, w = random.normal(size=(60, 12)).astype(dtype), random.normal(size=12).astype(dtype)
        yield Status(int(solve(w, rows * np.sign(rows.sum(1, keepdims=True)))))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("offset", "constraint", "dtype"),
    [(0, ORDERED, np.float32), (1, Constraint(jnp.diff, lower=0), np.float64)],
)
def test_a_tail_along_many_variables_is_no_minimizer(offset, constraint, dtype):
    def loss(margins):
        return offset + jnp.mean(jax.nn.softplus(-margins))

    statuses = set(statuses_on_separable_classes(loss, constraint, dtype))
    assert statuses - {Status.STALLED} == {Status.UNBOUNDED}


@pytest.mark.slow
def test_a_flat_valley_is_no_tail():
    """In float32 its gradient fades as fast, but its steps shrink."""

    def loss(margins):
        return (30 * margins[0] - 1) ** 4

    assert set(statuses_on_separable_classes(loss, ORDERED, np.float32)) == {Status.CONVERGED}


@pytest.mark.slow
def test_a_start_where_all_derivatives_vanish_is_left():
    box = Constraint(jnp.sum, upper=3)
    result = jmfrtr.minimize(lambda x: -x.prod(), jnp.zeros(3), bounds=(0, None), constraints=box)
    assert result.success
    np.testing.assert_allclose(result.x, 1)


@pytest.mark.slow
def test_a_linear_program_with_no_interior_in_float32():
    """A battery must end full, which its last limit on the charge says again."""
    n, rate, size = 48, 1250.0, 13500.0
    rows = np.vstack([np.tri(n), np.ones(n)]).astype(np.float32)
    lower = np.append(np.full(n, -size), 0)

    @jax.jit
    def solve(price):
        limited = Constraint(lambda q: rows @ q, lower, 0.0)
        x0 = jnp.zeros_like(price)
        return jmfrtr.minimize(lambda q: price @ q, x0, bounds=(-rate, rate), constraints=limited)

    for seed in range(4):
        noise = np.random.default_rng(seed).normal(size=n // 4)
        price = np.repeat(100 + 40 * np.sin(np.arange(n // 4) / 4) + 10 * noise, 4)
        peer = scipy.optimize.linprog(
            price, np.vstack([rows, -rows]), np.append(0 * lower, -lower), bounds=(-rate, rate)
        )
        result = solve(price.astype(np.float32))
        assert result.success and result.fun == pytest.approx(peer.fun, rel=1e-5)


@pytest.mark.slow
def test_a_kink_in_a_constraint_still_gives_progress():
    random = np.random.default_rng(0)
    days = 0.01 * random.normal(size=(250, 1)) * random.uniform(0.5, 1.5, 8)
    days += random.normal(size=(250, 8)) * random.uniform(0.005, 0.025, 8)
    covariance, held = 252 * np.cov(days.T), np.full(8, 1 / 8)

    def risk(w):
        return w @ covariance @ w

    limited = Constraint(lambda w: jnp.array([w.sum(), abs(w - held).sum()]), [1, -INF], [1, 0.2])
    result = jmfrtr.minimize(risk, held, bounds=(0, 1), constraints=limited)
    # Split into purchases and sales, the problem is smooth.
    peer = scipy.optimize.minimize(
        lambda t: risk(held + t[:8] - t[8:]),
        np.zeros(16),
        bounds=[(0, 1)] * 8 + [(0, 1 / 8)] * 8,
        constraints=scipy.optimize.LinearConstraint([[1] * 8 + [-1] * 8, [1] * 16], 0, [0, 0.2]),
        tol=1e-14,
    )
    assert result.violation < 1e-7 and result.fun < 1.02 * peer.fun < 0.95 * risk(held)


@pytest.mark.slow
def test_a_contradiction_is_found_beside_variables_that_take_no_part():
    @jax.jit
    def solve(held):
        values = lambda x: jnp.array([x[0] + x[1], x[2] + x[3], x[3]])  # noqa: E731
        rows = Constraint(values, [1, -INF, 0], [1, 0.25, 0])
        bounds = jnp.array([0, 0, held, -INF]), jnp.array([INF, INF, held, INF])
        return jmfrtr.minimize(lambda x: x @ x, jnp.full(4, 0.5), bounds=bounds, constraints=rows)

    for excess in 10.0 ** np.arange(-5, 1):
        result = solve(0.25 + excess)
        assert result.status == Status.INFEASIBLE and result.nit < 80


def test_a_restart_at_the_solution_stays_there():
    """Hock and Schittkowski's problem 66, in which one variable has no slope of its own."""

    def solve(x0):
        chain = jmfrtr.Constraint(lambda x: x[1:] - jnp.exp(x[:-1]), lower=0)
        return jmfrtr.minimize(
            lambda x: 0.2 * x[2] - 0.8 * x[0], x0, bounds=(0, 100), constraints=chain
        )

    again = solve(solve(np.array([0, 1.05, 2.9])).x)
    assert again.success and again.nit <= 5
    assert again.fun == pytest.approx(0.5181632741)
