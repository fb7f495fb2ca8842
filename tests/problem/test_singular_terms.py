"""Gradients and products with entries that are not finite."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.special import xlogy

import jmfrtr
from tests import catalogue

T = np.linspace(-2, 3, 21)


def fixing(index, value, size):
    is_fixed = np.arange(size) == index
    return np.where(is_fixed, value, -np.inf), np.where(is_fixed, value, np.inf)


def test_a_fixed_exponent_with_a_gradient_of_nan_j3():
    def residuals(p):
        return p[0] * (T - p[1]) ** p[2] + p[3] - (1.5 * (T - 0.5) ** 2 + 0.3)

    result = jmfrtr.least_squares(residuals, np.array([1, 0.1, 2, 0]), bounds=fixing(2, 2, 4))
    assert result.success
    np.testing.assert_allclose(result.x, [1.5, 0.5, 2, 0.3])


def test_a_root_fixed_at_zero_j4():
    def residuals(p):
        return p[0] * jnp.exp(-p[1] * T) + T * jnp.sqrt(p[2]) - 2 * np.exp(-0.7 * T)

    result = jmfrtr.least_squares(residuals, np.array([1.0, 1, 0]), bounds=fixing(2, 0, 3))
    assert result.success
    np.testing.assert_allclose(result.x, [2, 0.7, 0])


@pytest.mark.parametrize(
    ("name", "start", "minimizer"),
    [
        ("empty bin", [1, 1], [0, 40]),
        ("empty bin", [0, 1], [0, 40]),
        ("pulled bin", [0, 1], [2 / 3, 40]),
    ],
)
def test_a_gradient_of_nan_on_a_bound_neither_stops_nor_traps_j5(name, start, minimizer):
    result = catalogue.solve(name, start, bounds=(0, np.inf))
    assert result.success
    np.testing.assert_allclose(result.x, minimizer)


@pytest.mark.slow
def test_an_empty_bin_does_not_spoil_the_derivative_of_another():
    def solve(count):
        counts = jnp.stack([0.0, count])
        return jmfrtr.minimize(
            lambda m: jnp.sum(m - xlogy(counts, m)), np.ones(2), bounds=(0, None)
        ).x

    np.testing.assert_allclose(jax.jacfwd(solve)(40.0), [0, 1])


@pytest.mark.parametrize("in_a_loop", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_dose_of_zero_leaves_the_other_curvature_j6(in_a_loop):
    doses, truth = np.append(0, np.logspace(-1, 2, 12)), np.array([100, 2, 1.5])

    def misfit(p, t):
        got, want = (q[0] * (t / q[1]) ** q[2] / (1 + (t / q[1]) ** q[2]) for q in (p, truth))
        return (got - want) ** 2

    def f(p):
        return jnp.sum(lax.map(lambda t: misfit(p, t), doses) if in_a_loop else misfit(p, doses))

    result = jmfrtr.minimize(f, np.array([90.0, 1, 2]))
    assert result.success
    assert result.nit < 40
    np.testing.assert_allclose(result.x, truth)
