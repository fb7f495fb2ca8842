"""Gradients and products with entries that are not finite."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.special import xlogy

import jmfrtr
from jmfrtr._jaxprs.guards.singularities import guarded
from jmfrtr._jaxprs.guards.slopes import dropping, exact
from tests import catalogue

T = np.linspace(-2, 3, 21)


def fixing(index, value, size):
    is_fixed = np.arange(size) == index
    return np.where(is_fixed, value, -np.inf), np.where(is_fixed, value, np.inf)


def test_a_fixed_exponent_with_a_gradient_of_nan():
    def residuals(p):
        return p[0] * (T - p[1]) ** p[2] + p[3] - (1.5 * (T - 0.5) ** 2 + 0.3)

    result = jmfrtr.least_squares(residuals, np.array([1, 0.1, 2, 0]), bounds=fixing(2, 2, 4))
    assert result.success
    np.testing.assert_allclose(result.x, [1.5, 0.5, 2, 0.3])


def test_a_root_fixed_at_zero():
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
def test_a_gradient_of_nan_on_a_bound_neither_stops_nor_traps(name, start, minimizer):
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
def test_a_dose_of_zero_leaves_the_other_curvature(in_a_loop):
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


def hill(q, t):
    return q[0] * (t / q[1]) ** q[2] / (1 + (t / q[1]) ** q[2])


def guarded_log(q, t):
    return q[0] * jnp.log(jnp.where(t > 0, q[1] * t, 1)) + q[2] * t


def many_logs(q, t):
    return sum(jnp.log(q[i] + t * q[j]) for i in range(3) for j in range(3))


@pytest.mark.parametrize("in_a_loop", [False, True])
@pytest.mark.parametrize("model", [hill, guarded_log])
@pytest.mark.slow
@pytest.mark.versions
def test_one_branch_does_not_spoil_the_curvature_of_another(model, in_a_loop):
    """JAX hands the branches the same operands, which are divisors in one and not in the other."""
    doses, x = np.append(0, np.logspace(-1, 2, 12)), np.array([9.0, 1, 2])

    def loss(model, q, t):
        return jnp.sum((model(q, t) - 1) ** 2)

    def f(q, which):
        branches = [functools.partial(loss, each, q) for each in (many_logs, model)]
        if in_a_loop:
            return jnp.sum(
                lax.map(lambda t: lax.switch(which + (t < 0).astype(int), branches, t), doses)
            )
        return lax.switch(which, branches, doses)

    @jax.jit
    def product(q, which):
        regular = guarded(lambda q: f(q, which), exact, dropping)
        return jax.linearize(jax.grad(regular), q)[1](jnp.ones(3))

    # A dose of zero adds a constant to either loss.
    want = jax.jit(jax.hessian(lambda q: loss(model, q, doses[1:])))(x).sum(1)
    np.testing.assert_allclose(product(x, 1), want)


def test_the_message_of_a_start_that_is_not_finite_names_the_variable_and_the_cause():
    def message(x0):
        return jmfrtr.minimize(lambda x: jnp.sqrt(x["a"][1]) + x["b"] ** 2, x0).message

    assert "gradient at the start is NaN or infinite for x['a'][1]. " in message(
        {"a": np.zeros(2), "b": 1.0}
    )
    assert "value at the start is nan" in message({"a": -np.ones(2), "b": 1.0})
    assert "start is NaN or infinite in x['b']." in message({"a": np.ones(2), "b": np.nan})
