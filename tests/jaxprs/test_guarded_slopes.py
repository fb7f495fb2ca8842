"""Derivatives where autodiff makes 0·∞, without a solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special, stats

from jmfrtr._jaxprs.guards.singularities import guarded, has_singular_terms
from jmfrtr._jaxprs.guards.slopes import dropping, exact, keeping_zeros

T = np.linspace(0, 5, 6)
P = np.array([1.7, 0.6])


def root_by_steps(t, a, b):
    return lax.scan(lambda total, step: (total + a * step, total**b), 0.0, t)[1]


MODELS = {
    "diffusion": lambda t, a, b: b * jnp.sqrt(2 * a * t),
    "stretched": lambda t, a, b: np.e ** -((t / a) ** b),
    "falling dose": lambda t, a, b: a / (1 + (t / a) ** -b),
    "inverse dose": lambda t, a, b: 1 / (1 + (a / t) ** b),
    "log dose": lambda t, a, b: 1 / (1 + 10 ** (b * (a - jnp.log10(t)))),
    "octaves": lambda t, a, b: 2 ** (b * jnp.log2(a * t)),
    "activation": lambda t, a, b: b * jnp.exp(-a / t),
    "growth": lambda t, a, b: (1 - jnp.exp(-a * t)) ** b,
    "log normal": lambda t, a, b: stats.norm.cdf(jnp.log(t / a) / b),
    "gamma": lambda t, a, b: b * special.gammainc(0.5, t / a),
    "counts": lambda t, a, b: special.xlogy(t, a * t) * b,
    "maximum": lambda t, a, b: jnp.maximum(t - a, 0) ** b,
    "clip": lambda t, a, b: b * jnp.cbrt(jnp.clip(t - a, 0, 2)),
    "relu": lambda t, a, b: jax.nn.relu(t - a) ** b,
    "step": lambda t, a, b: ((t > a).astype(float) * (t - a)) ** b,
    "where": lambda t, a, b: jnp.where(t > a, a * (t - a) ** b, b),
    "norm": lambda t, a, b: jnp.linalg.norm(jnp.stack([a * t, b * t**2]), axis=0),
    "matrix": lambda t, a, b: jnp.sqrt(jnp.stack([t, t**2], 1) @ jnp.stack([a, b])),
    "indexed": lambda t, a, b: jnp.cumsum(a * t)[np.array([2, 0, 1])] ** b,
    "complex": lambda t, a, b: jnp.real(1 / (1 + ((a * t).astype(complex) * 1j) ** (b + 0j))),
    "scan": root_by_steps,
    "checkpoint": jax.checkpoint(lambda t, a, b: jax.jit(jnp.power)(a * t, b)),
    "cond": lambda t, a, b: lax.cond(a > 0, lambda: (a * t) ** b, lambda: t),
}


def central_differences(function, p):
    return np.stack([(function(p + h) - function(p - h)) / 2e-6 for h in 1e-6 * np.eye(2)], -1)


@pytest.mark.usefixtures("lenient_promotion")
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
@pytest.mark.versions
def test_a_smooth_model_has_its_derivatives_on_data_that_begin_at_zero(name):
    @jax.jit
    def derivatives(p, t):
        def f(p):
            return jnp.sum(jnp.sin(MODELS[name](t, *p)))

        g = guarded(f, exact)
        gradients = jax.grad(g)(p), jax.jacfwd(g)(p)
        hessians = jax.jacfwd(jax.grad(g))(p), jax.jacrev(jax.grad(g))(p)
        return f(p), gradients, hessians

    _, gradients, hessians = derivatives(P, T)
    gradient = central_differences(lambda p: derivatives(p, T)[0], P)
    hessian = central_differences(lambda p: derivatives(p, T)[1][0], P)
    np.testing.assert_allclose(gradients, [gradient] * 2, 1e-6, 1e-8, equal_nan=False)
    np.testing.assert_allclose(hessians, [hessian] * 2, 1e-6, 1e-8, equal_nan=False)


@pytest.mark.parametrize(
    "f",
    [
        jnp.sqrt,
        lambda x: jnp.sqrt(x) ** 2,
        lambda x: jnp.sqrt(x**2),
        lambda x: jnp.cbrt(x * x * x),
        lambda x: jnp.sqrt(jnp.maximum(x, 0)),
        lambda x: 1 / (1 + 1 / x),
        lambda x: jnp.sum(jnp.sqrt(x * T)),
        lambda x: jnp.where(x > 0, x * jnp.log(x), 0),
        lambda x: jnp.where(x == 0, 1, jnp.expm1(x) / x),
    ],
)
def test_a_slope_that_a_variable_makes_singular_does_not_become_a_number(f):
    assert not np.isfinite(jax.jit(jax.grad(guarded(f, exact, dropping)))(0.0))


def test_the_solver_keeps_the_curvature_beside_a_term_that_overflows():
    def f(x):
        return jnp.abs(x[0]) ** 1.5 + jnp.log(jnp.exp(-400 * x[1])) + jnp.sum(x) ** 2

    x = np.array([0.0, 1, 0])
    assert np.isnan(jax.jit(jax.hessian(f))(x)).any()
    hessian = jax.jit(jax.hessian(guarded(f, exact, dropping)))(x)
    np.testing.assert_allclose(np.asarray(hessian)[::2], 2)


def test_an_infinite_slope_spoils_only_the_inputs_that_reach_it_also_in_a_loop():
    def f(x):
        return jnp.sum(lax.map(jnp.sqrt, x))

    gradient = jax.jit(jax.jacfwd(guarded(f, keeping_zeros)))(np.array([0.0, 4]))
    np.testing.assert_allclose(gradient, [np.nan, 0.25])


def test_an_ordinary_function_gets_no_guard():
    def f(x):
        return jnp.mean(jnp.tanh(np.outer(T, P) @ x) ** 2.0) / 3 + jnp.exp(x[0]) * x[1] ** 3

    assert not has_singular_terms(f, P)
    assert has_singular_terms(lambda x: f(x) / x[0], P)
