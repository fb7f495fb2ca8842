"""What the stop promises, on seeded families whose answers are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from jax.scipy.special import gammaln, xlogy

import jmfrtr
from jmfrtr import Status
from tests.conftest import optimized

pytestmark = pytest.mark.slow  # sweeps

both_precisions = pytest.mark.parametrize("dtype", [np.float64, np.float32])
RUNS = 200


def solve_all(f, dtype, x0, *args, **options):
    """One run for each row of `x0` and of the `args`."""
    solve = jax.jit(jax.vmap(lambda x0, *args: jmfrtr.minimize(f, x0, args, **options)))
    return jax.device_get(solve(dtype(x0), *map(dtype, args)))


@both_precisions
def test_a_run_that_meets_a_pole_goes_on_to_the_minimizer_before_it(dtype):
    def f(x, wall, slope):
        return jnp.sum(jnp.where(x < wall, -jnp.log(wall - x) - slope * x, jnp.inf))

    rng = np.random.default_rng(0)
    wall = dtype(rng.uniform(0.1, 3, (RUNS, 1)).round(1))
    slope = 10 ** rng.integers(0, 3, (RUNS, 1)) * rng.integers(1, 9, (RUNS, 1))
    x0 = wall - rng.integers(1, 9, (RUNS, 1)) * 10.0 ** rng.integers(-1, 2, (RUNS, 1))
    x0[::4] = np.nextafter(wall[::4], dtype(0))  # one rounding error from the pole
    runs = solve_all(f, dtype, x0, wall, slope)
    assert runs.success.all()
    np.testing.assert_allclose(runs.x, wall - 1 / slope, atol=100 * np.finfo(dtype).eps)


@both_precisions
def test_no_success_above_a_point_that_the_run_has_seen(dtype):
    def ripples(x, height):
        return jnp.sum(jnp.sqrt(1 + x**2) + height * jnp.cos(2 * x))

    rng = np.random.default_rng(0)
    x0, height = 10 * rng.normal(size=(5 * RUNS, 2)), rng.uniform(0.2, 1, 5 * RUNS)
    runs = solve_all(ripples, dtype, x0, height, history=100)
    assert runs.success.all()
    assert np.any(np.diff(runs.history.fun) > 0.1)  # the filter let f rise
    assert np.all(runs.fun <= np.nanmin(runs.history.fun, 1) + 100 * np.finfo(dtype).eps ** 0.5)


@both_precisions
def test_nothing_is_unbounded_within_finite_bounds(dtype):
    falls = [lambda t: jnp.exp(-t), lambda t: 1 / (1 + t), jnp.log, lambda t: -jnp.exp(t)]

    def f(x, which):
        return jax.lax.switch(which.astype(int), falls, x[0]) + (x[1] - 1) ** 2

    rng, which = np.random.default_rng(0), np.arange(RUNS) % len(falls)
    runs = solve_all(f, dtype, rng.uniform(0.1, 5, (RUNS, 2)), which, bounds=(0, 1e4))
    assert not np.any(runs.status == Status.UNBOUNDED)
    assert runs.success[which < 2].all()
    assert not runs.success[which >= 2].any()


@both_precisions
def test_a_minimizer_at_the_end_of_a_long_climb_is_not_unbounded(dtype):
    def counting(p, signal, background):
        total = p[0] + p[1]
        return total - xlogy(signal + background, total) + 10 * p[1] - xlogy(10 * background, p[1])

    rng = np.random.default_rng(0)
    background = np.round(10 ** rng.uniform(1, 5, RUNS))
    signal = np.round(background * rng.uniform(0.04, 2, RUNS)) + 1
    runs = solve_all(counting, dtype, np.ones((RUNS, 2)), signal, background, bounds=(0, None))
    assert runs.success.all()
    np.testing.assert_allclose(runs.x, np.c_[signal, background], rtol=1e3 * np.finfo(dtype).eps)


@both_precisions
def test_no_jam_on_a_bound_where_f_is_singular(dtype):
    terms = [
        lambda x, c: x * jnp.log(x / c) - x,
        lambda x, c: x - 2 * jnp.sqrt(c * x),
        lambda x, c: x - c * jnp.log(x),
        lambda x, c: x + c**2 / x,
    ]

    def f(x, centre, which):
        return jnp.sum(jax.lax.switch(which.astype(int), terms, x, centre))

    rng = np.random.default_rng(0)
    x0, centre = 10 ** rng.uniform(-1, 1, (RUNS, 3)), 10 ** rng.uniform(-3, 0, (RUNS, 3))
    runs = solve_all(f, dtype, x0, centre, np.arange(RUNS) % len(terms), bounds=(0, None))
    assert runs.success.all()
    np.testing.assert_allclose(runs.x, centre, rtol=1e3 * np.finfo(dtype).eps)


def test_a_dispersion_does_not_stick_to_a_floor_where_f_is_noise():
    def surprise(p, counts):
        size, mean = 1 / p[1], jnp.exp(p[0])
        ways = gammaln(counts + size) - gammaln(size) - gammaln(counts + 1)
        return -jnp.sum(
            ways + xlogy(size, size / (size + mean)) + xlogy(counts, mean / (size + mean))
        )

    counts = np.random.default_rng(0).negative_binomial(3, 0.3, (40, 200))
    x0, bounds = np.tile([0.0, 1], (40, 1)), (np.array([-np.inf, 1e-8]), None)
    runs = solve_all(surprise, np.float64, x0, counts, bounds=bounds)
    assert runs.success.all()
    for x, sample in zip(runs.x, counts, strict=True):

        def profile(size, sample=sample):
            return -scipy.stats.nbinom.logpmf(sample, size, size / (size + sample.mean())).sum()

        size = scipy.optimize.minimize_scalar(profile, bounds=(0.5, 20)).x
        np.testing.assert_allclose(x, [np.log(sample.mean()), 1 / size], rtol=1e-4)


def test_a_resistance_that_enters_by_its_inverse_does_not_stick_at_zero():
    omega = np.geomspace(0.6, 6e5, 40)

    def impedance(p):
        return p[0] + 1 / (1 / p[1] + p[2] * (1j * omega) ** p[3])

    def fit(x0):
        def residuals(p):
            return impedance(p.astype(complex)) - impedance(truth)

        return jmfrtr.least_squares(residuals, x0, bounds=(0, np.array([np.inf] * 3 + [1])))

    truth = np.array([120, 4e6, 3e-8, 0.85])
    starts = np.array([1e3, 1e8, 1e-10, 1]) * 10 ** np.random.default_rng(0).uniform(-1, 0, (40, 4))
    runs = jax.jit(jax.vmap(fit))(starts)
    assert runs.success.all()
    np.testing.assert_allclose(runs.x, np.tile(truth, (40, 1)), rtol=1e-6)


def test_lines_through_many_sets_of_time_stamps():
    rng, k = np.random.default_rng(1), np.arange(21.0)
    firsts, y = (
        rng.uniform(1.5e9, 1.8e9, RUNS).round(),
        3 + 0.2 * k + rng.normal(0, 0.05, (RUNS, 21)),
    )

    def fit(first, y):
        return jmfrtr.least_squares(lambda p: p[0] + p[1] * (first + k) - y, jnp.zeros(2))

    runs = optimized(jax.vmap(fit))(firsts, y)
    assert runs.success.all()
    np.testing.assert_allclose(runs.x[:, 1], np.polyfit(k, y.T, 1)[0], rtol=1e-4)
