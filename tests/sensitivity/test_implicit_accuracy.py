"""Derivatives of the solution are right or NaN, whatever the conditioning."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmfrtr
from jmfrtr._sensitivity.implicit import MAX_DIAGONALIZED

pytestmark = pytest.mark.slow  # sweeps

K = np.arange(21.0)

both_solvers = pytest.mark.parametrize(
    "padding", [0, MAX_DIAGONALIZED], ids=["dense", "matrix-free"]
)


def minimizer(f, x0, padding, sparsity=None, **options):
    """Of f, or of its squares if it is a vector, beside `padding` variables of no interest."""

    def padded(x):
        value, rest = f(x[: x0.size]), x[x0.size :]
        return (value, rest) if value.ndim else value + rest @ rest / 2

    is_fit = jax.eval_shape(f, x0).ndim
    solve = jmfrtr.least_squares if is_fit else jmfrtr.minimize
    return solve(padded, jnp.pad(x0, (0, padding)), sparsity=sparsity, **options).x[: x0.size]


def both_ways(solve):
    """(θ, *rest) ↦ the Jacobians by θ in forward and in reverse mode, from one compiled solve."""

    @jax.jit
    def jacobians(theta, *rest):
        x, push = jax.linearize(lambda theta: solve(theta, *rest), theta)
        pull = jax.linear_transpose(push, theta)
        forward = jax.vmap(push, out_axes=1)(jnp.eye(theta.size, dtype=theta.dtype))
        return jnp.stack([forward, jax.vmap(pull)(jnp.eye(x.size, dtype=x.dtype))[0]])

    return jacobians


def with_singular_values(rng, rows, values, symmetric=False):
    right = np.linalg.qr(rng.normal(size=(len(values),) * 2))[0]
    left = right if symmetric else np.linalg.qr(rng.normal(size=(rows, len(values))))[0]
    return (left * values) @ right.T


def errors(jacobians, want):
    """Of each column in forward mode, and of each row in reverse mode."""
    forward, reverse = np.asarray(jacobians) - want
    pairs = (forward, 0), (reverse, 1)
    return np.concatenate(
        [np.linalg.norm(e, axis=a) / np.linalg.norm(want, axis=a) for e, a in pairs]
    )


@both_solvers
def test_quadratics_in_float32_against_float64(padding):
    rng, n = np.random.default_rng(0), 12
    jacobians = both_ways(lambda b, a: minimizer(lambda x: x @ a @ x / 2 - b @ x, 0 * b, padding))
    for digits in np.repeat(np.arange(1, 11), 5):
        a = with_singular_values(rng, n, np.logspace(0, -digits, n), symmetric=True)
        a = ((a + a.T) / 2).astype(np.float32)
        found = errors(jacobians(np.zeros(n, np.float32), a), np.linalg.inv(a.astype(float)))
        assert not np.any(found > 0.1)
        if digits <= 5:
            assert np.all(found < 10.0**digits * 10 * np.finfo(np.float32).eps)


@pytest.mark.parametrize(("dtype", "most_digits"), [(np.float32, 5), (np.float64, 13)])
def test_least_squares_does_not_square_the_condition_number(dtype, most_digits):
    rng = np.random.default_rng(0)
    jacobians = both_ways(lambda y, a: jmfrtr.least_squares(lambda x: a @ x - y, 0 * a[0]).x)
    for digits in range(1, most_digits + 1):
        a = with_singular_values(rng, 15, np.logspace(0, -digits, 6)).astype(dtype)
        want = np.linalg.pinv(a.astype(float))
        for got in np.asarray(jacobians(np.zeros(15, dtype), a)):
            error = np.linalg.norm(got - want) / np.linalg.norm(want)
            assert error < 10.0**digits * 3 * np.finfo(dtype).eps


@pytest.mark.parametrize(
    ("t", "tolerance"), [(np.float32(100 + K), 1e-4), (1.7e9 + 10 * K, 1e-6)], ids=["i2", "i3"]
)
@both_solvers
def test_the_slope_of_a_line_far_from_the_origin(t, tolerance, padding):
    def fit(y):
        return minimizer(lambda p: p[0] + p[1] * t - y, jnp.zeros(2, t.dtype), padding)

    centred = t.astype(float) - t.mean(dtype=float)
    want = centred / (centred @ centred)
    for got in np.asarray(both_ways(fit)(np.zeros_like(t)))[:, 1]:
        is_wrong = np.abs(got - want) > tolerance * want.max() * (100 if padding else 1)
        assert not is_wrong.any()
        assert np.isfinite(got).all() or (padding and t.dtype == np.float64)


@pytest.mark.slow
def test_factors_that_are_too_rough_give_no_wrong_derivative():
    def fit(y):
        return minimizer(lambda p: p[0] + p[1] * t - y, jnp.zeros(2), MAX_DIAGONALIZED, "auto")[1]

    t = 1.7e9 + 10 * K
    want = (t - t.mean()) / np.sum((t - t.mean()) ** 2)
    assert not np.any(np.abs(jax.jit(jax.grad(fit))(0 * t) - want) > 1e-4 * want.max())


def test_an_empty_group_of_residuals():
    """On one core, XLA could not find its own LAPACK routine for this program."""

    def fit(y):
        return jmfrtr.least_squares(lambda p: (p[0] + p[1] * K - y, p[2:]), jnp.zeros(2)).x

    want = np.linalg.pinv(np.stack([np.ones_like(K), K], 1))
    np.testing.assert_allclose(both_ways(fit)(np.cos(K)), [want, want], atol=1e-12)


def test_a_shift_of_all_data_moves_only_the_intercept():
    def fit(shift):
        return jmfrtr.least_squares(lambda p: p[0] + p[1] * (1.7e9 + K) - shift, jnp.zeros(2)).x

    np.testing.assert_allclose(jax.jit(jax.jacfwd(fit))(0.0), [1, 0], atol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@both_solvers
def test_a_rank_deficient_fit_has_the_shortest_derivative(dtype, padding):
    rng = np.random.default_rng(0)
    jacobians = both_ways(lambda y, a: minimizer(lambda x: a @ x - y, 0 * a[0], padding))
    for rank in np.repeat([2, 5, 7], 4):
        a = with_singular_values(rng, 40, np.r_[np.logspace(0, -1, rank), np.zeros(8 - rank)])
        got = jacobians(rng.normal(size=40).astype(dtype), a.astype(dtype))
        assert np.all(errors(got, np.linalg.pinv(a, 1e-9)) < 30 * np.finfo(dtype).eps ** 0.5)


@both_solvers
@pytest.mark.parametrize("secant", [False, True])
def test_a_curved_valley_of_minimizers(padding, secant):
    """Only the direction of x matters to f, so the Hessian is singular, and only at a minimizer."""

    def direction(target, gtol):
        def f(x):
            return jnp.sum((x / jnp.linalg.norm(x) - target) ** 2)

        method = jmfrtr.TUNED.replace(secant=secant)
        x = minimizer(f, jnp.array([1.0, 2, -1]), padding, gtol=gtol, method=method)
        return x / jnp.linalg.norm(x)

    jacobians = both_ways(direction)
    for target in np.random.default_rng(0).normal(size=(40, 3)):
        length = np.linalg.norm(target)
        want = (np.eye(3) - np.outer(target, target) / length**2) / length
        for gtol, error in (1e-4, 1e-2), (1e-5, 1e-3), (1e-6, 1e-4), (1e-9, 1e-7), (1e-13, 1e-7):
            np.testing.assert_allclose(jacobians(target, gtol), [want, want], atol=error)


@both_solvers
def test_a_fixed_exponent_with_no_derivative(padding):
    t, best = np.linspace(-2, 3, 21), np.array([1.5, 0.5, 2, 0.3])
    bounds = tuple(np.where(np.arange(4 + padding) == 2, 2.0, side) for side in (-9, 9))

    def model(p):
        return p[0] * (t - p[1]) ** p[2] + p[3]

    def fit(y):
        return minimizer(lambda p: model(p) - y, best, padding, bounds=bounds, gtol=1e-9)

    columns = np.stack([(t - 0.5) ** 2, -3 * (t - 0.5), np.ones_like(t)], 1)
    want = np.insert(np.linalg.pinv(columns), 2, 0, axis=0)
    np.testing.assert_allclose(both_ways(fit)(model(best)), [want, want], atol=1e-9)


def test_a_variable_held_where_its_slope_is_infinite():
    def f(p, y):
        value = jnp.sum((p[0] + K * jnp.sqrt(p[1]) - y) ** 2)
        return value, p[0] + jnp.sqrt(p[1])

    def fit(y):
        bounds = np.array([-9, 0.0]), np.array([9, 0.0])
        start = jnp.array([jnp.mean(y), 0])
        result = jmfrtr.minimize(f, start, y, bounds=bounds, has_aux=True, gtol=1e-9)
        return jnp.array([*result.x, result.aux, result.fun])

    y = np.cos(K)
    want = np.array([np.full(21, 1 / 21), 0 * K, np.full(21, 1 / 21), 2 * (y - y.mean())])
    np.testing.assert_allclose(both_ways(fit)(y), [want, want], atol=1e-12)
