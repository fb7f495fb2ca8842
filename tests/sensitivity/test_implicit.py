"""Derivatives of the solution."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import jmfrtr
from tests.objectives import (
    both_jacobians,
    cube_in_a_loop,
    exp_minus_linear,
    on_host,
    reverse_only_exp,
)


@pytest.mark.slow
def test_closure_args_and_start():
    def solve(inputs):
        closed_over, argument, x0 = inputs
        result = jmfrtr.minimize(lambda x, t: exp_minus_linear(x, t + closed_over), x0, argument)
        return jnp.stack([result.x, result.fun]), None

    for jacobian in both_jacobians(solve)(jnp.array([1.0, 3, 0]))[0]:
        by_closure, by_args, by_start = jacobian.T
        np.testing.assert_allclose([by_closure, by_args], [[0.25, -np.log(4)]] * 2)
        np.testing.assert_array_equal(by_start, 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("outer", "inner"), list(itertools.product([jax.jacfwd, jax.jacrev], repeat=2))
)
def test_second_order(outer, inner):
    def solve(t):
        result = jmfrtr.minimize(lambda x: x**4 / 4 - t * x, 1.0)
        return jnp.stack([result.x, result.fun])

    np.testing.assert_allclose(jax.jit(outer(inner(solve)))(8.0), [-1 / 144, -1 / 12])


@pytest.mark.slow
def test_singular_hessian():
    def solve(t):
        return jmfrtr.minimize(lambda x: (x[0] - x[1] - t[0]) ** 2, jnp.zeros(2)).x, None

    for derivative in both_jacobians(solve)(jnp.array([2.0]))[0]:
        np.testing.assert_allclose(derivative[0] - derivative[1], 1)


@pytest.mark.slow
def test_an_infinite_derivative_is_nan():
    def solve(t):
        return jmfrtr.minimize(lambda x: x**4 - t[0] * x, 0.0).x[None], None

    assert np.all(np.isnan(both_jacobians(solve)(jnp.zeros(1))[0]))


@pytest.mark.slow
def test_aux_eagerly_and_under_debug_nans():
    def f(x, t):
        return (x - 2 * t) ** 2, {"c": t * x**2, "n": 7}

    with jax.debug_nans(True):
        derivative = jax.grad(lambda t: jmfrtr.minimize(f, 0.0, t, has_aux=True).aux["c"])(1.5)
    assert derivative == pytest.approx(27)


@pytest.mark.slow
def test_a_failed_member_gives_nan_alone_and_can_be_masked():
    targets = jnp.array([2, np.nan, -1, 5])

    def solve(factor, t):
        return jmfrtr.minimize(exp_minus_linear, 0.0, factor * t)

    def total(factor, mask):
        batch = jax.vmap(solve, (None, 0))(factor, jnp.nan_to_num(targets, nan=-3))
        return jnp.sum(jnp.where(batch.success | ~mask, batch.x, 0))

    for jacobian in (jax.jacfwd, jax.jacrev):
        each = jax.jit(jax.vmap(jacobian(lambda t: solve(1.0, t).x)))(targets)
        np.testing.assert_allclose(each, [0.5, np.nan, np.nan, 0.2])
    shared = jax.jit(jax.grad(total))
    assert shared(1.0, True) == pytest.approx(2)
    assert np.isnan(shared(1.0, False))


@pytest.mark.slow
def test_ridge_hypergradient_with_a_stand_in_hessian():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(30, 8)), rng.normal(size=30)

    def f(w, penalty):
        return jnp.sum((a @ w - b) ** 2) + jnp.sum(penalty * w**2)

    def fitted(penalty):
        return jmfrtr.minimize(f, jnp.zeros(8), penalty, hessian=lambda w, v, p: 60 * v).x

    def exact(penalty):
        return jnp.linalg.solve(a.T @ a + jnp.diag(penalty), a.T @ b)

    penalty = jnp.linspace(0.5, 2, 8)
    np.testing.assert_allclose(jax.jacrev(fitted)(penalty), jax.jacrev(exact)(penalty), atol=1e-11)


@pytest.mark.slow
def test_check_grads_on_a_pytree():
    @jax.jit
    def solve(t):
        def f(p):
            return jnp.sum(jnp.cosh(p["a"] - t * p["b"])) + (p["b"] - t[0]) ** 2 + p["b"] ** 4

        result = jmfrtr.minimize(f, {"a": jnp.zeros(2), "b": 0.0})
        return result.x, result.fun

    check_grads(solve, (jnp.array([0.7, -1.3]),), order=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "jacobian", "expected"),
    [
        (lambda x, t: reverse_only_exp(x) - reverse_only_exp(t) * x, jax.jacfwd, 1),
        (lambda x, t: reverse_only_exp(x) - reverse_only_exp(t) * x, jax.jacrev, 1),
        (lambda x, t: (cube_in_a_loop(x) - t) ** 2, jax.jacfwd, 1 / 3),
    ],
)
def test_objectives_with_one_direction_of_autodiff(f, jacobian, expected):
    assert jacobian(lambda t: jmfrtr.minimize(f, 1.5, t).x)(1.0) == pytest.approx(expected)


def test_no_second_derivative_is_an_error():
    f = on_host(np.cosh, np.sinh)
    with pytest.raises(TypeError, match="needs second derivatives"):
        jax.make_jaxpr(jax.grad(lambda t: jmfrtr.minimize(lambda x: f(x - t), 0.0).x))(1.0)


def test_single_steps_refuse_a_derivative():
    solver = jmfrtr.Solver(exp_minus_linear)
    with pytest.raises(TypeError, match="Differentiate `minimize`"):
        jax.make_jaxpr(jax.grad(lambda t: solver.init(0.0, t).x))(1.0)


@pytest.mark.slow
def test_a_solve_inside_the_objective_of_another():
    def misfit(t):
        return jnp.sum((jmfrtr.minimize(exp_minus_linear, np.zeros(2), t).x - 0.5) ** 2)

    np.testing.assert_allclose(jmfrtr.minimize(misfit, np.ones(2), gtol=1e-9).x, np.exp(0.5))


@pytest.mark.slow
def test_a_hundred_thousand_variables():
    targets = jnp.linspace(1, 9, 10**5)
    gradient = jax.grad(lambda t: jnp.sum(jmfrtr.minimize(exp_minus_linear, 0 * t, t).x))(targets)
    np.testing.assert_allclose(gradient, 1 / targets, rtol=1e-8)
