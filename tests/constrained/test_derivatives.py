"""Derivatives of constrained solutions against those of closed forms, and MINRES."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmfrtr
from jmfrtr import Constraint
from jmfrtr._constrained.minres import minres


def projection(theta):
    """Of a point onto a ball, with a variable on a bound, and an idle and a repeated constraint."""
    target, radius, weight, bound = theta[:2], theta[2], theta[3], theta[4]
    ball = Constraint(lambda x, _: weight * (x[:2] @ x[:2]), upper=weight * radius**2)
    result = jmfrtr.minimize(
        lambda x, target: (0.5 * jnp.sum((x[:2] - target) ** 2) + x[2] ** 2, 2 * x[0]),
        jnp.ones(3),
        (target,),
        has_aux=True,
        bounds=(jnp.array([-jnp.inf, -jnp.inf, bound]), None),
        constraints=[ball, Constraint(lambda x, _: x.sum(), upper=100), ball],
    )
    first, idle, second = result.multipliers
    return jnp.hstack([result.x, result.fun, first + second, idle, result.jac, result.aux])


def closed_form(theta):
    target, radius, weight, bound = theta[:2], theta[2], theta[3], theta[4]
    length = jnp.linalg.norm(target)
    x, y = target * radius / length, (length / radius - 1) / (2 * weight)
    fun = 0.5 * (length - radius) ** 2 + bound**2
    return jnp.hstack([x, bound, fun, y, 0.0, x - target, 2 * bound, 2 * x[0]])


THETA = jnp.array([3.0, 4.0, 2.0, 1e6, 0.5])


@pytest.mark.slow
def test_both_modes_under_vmap_with_a_failed_member():
    thetas = jnp.stack([THETA, THETA.at[3].set(1e-3), THETA.at[0].set(jnp.nan)])
    both = jax.jit(jax.vmap(lambda t: (jax.jacfwd(projection)(t), jax.jacrev(projection)(t))))
    expected = jax.vmap(jax.jacfwd(closed_form))(thetas[:2])
    for jacobians in both(thetas):
        np.testing.assert_allclose(jacobians[:2], expected, rtol=1e-7, atol=1e-9)
        assert np.isnan(jacobians[2, :2, :2]).all()


@pytest.mark.slow
def test_second_derivatives():
    def nearest(a):
        on_line = Constraint(lambda x: a * x[0] + x[1], 1, 1)
        return jmfrtr.minimize(lambda x: x @ x, jnp.zeros(2), constraints=on_line).x[0]

    expected = float(jax.hessian(lambda a: a / (1 + a**2))(0.5))
    assert jax.jit(jax.hessian(nearest))(0.5) == pytest.approx(expected, rel=1e-9)


@pytest.mark.slow
def test_a_large_problem_and_its_derivative_form_no_matrix():
    targets = 2 * jax.random.normal(jax.random.key(0), (400, 2))

    def loss_of(x, y):
        return jnp.sum(x[:, 0] * x[:, 1]) + jnp.sum(y**2)

    def loss(targets):
        discs = Constraint(lambda x: jnp.sum(x**2, 1), upper=1)
        f = lambda x: 0.5 * jnp.sum((x - targets) ** 2)  # noqa: E731
        result = jmfrtr.minimize(f, jnp.zeros_like(targets), constraints=discs, sparsity=None)
        return loss_of(result.x, result.multipliers[0])

    def expected(targets):
        lengths = jnp.maximum(jnp.linalg.norm(targets, axis=1), 1)
        return loss_of(targets / lengths[:, None], (lengths - 1) / 2)

    compiled = jax.jit(jax.value_and_grad(loss)).lower(targets).compile()
    for ours, theirs in zip(compiled(targets), jax.value_and_grad(expected)(targets), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9)
    assert compiled.memory_analysis().temp_size_in_bytes < 400 * 800 * 8


@pytest.mark.parametrize("least", [0.1, -0.1])
def test_minres_against_a_dense_solve(least):
    random = np.random.default_rng(0)
    basis = np.linalg.qr(random.normal(size=(12, 12)))[0]
    matrix, b = (basis * np.linspace(least, 2, 12)) @ basis.T, random.normal(size=12)
    expected = np.linalg.solve(matrix, b)
    np.testing.assert_allclose(minres(lambda v: matrix @ v, jnp.array(b), 1e-12, 50)[0], expected)
