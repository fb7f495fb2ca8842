"""Objectives that several test files share, and so compile once."""

import jax
import jax.numpy as jnp
import numpy as np

START = np.array([-1.2, 1.0])


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def exp_minus_linear(x, t):
    """Its minimizer is log t."""
    return jnp.sum(jnp.exp(x) - t * x)


def with_spectrum(eigenvalues, seed):
    """A symmetric matrix, and its eigenvectors as columns."""
    n = len(eigenvalues)
    vectors = np.linalg.qr(np.random.default_rng(seed).normal(size=(n, n)))[0]
    return (vectors * eigenvalues) @ vectors.T, vectors


def both_jacobians(function):
    """For v ↦ (vector, aux): its Jacobian forwards and in reverse, from one solve, and aux."""

    @jax.jit
    def differentiate(v):
        value, push, aux = jax.linearize(function, v, has_aux=True)
        pull = jax.linear_transpose(push, v)
        forwards = jax.vmap(push, out_axes=1)(jnp.eye(v.size))
        return jnp.stack([forwards, jax.vmap(pull)(jnp.eye(value.size))[0]]), aux

    return differentiate


@jax.custom_vjp
def reverse_only_exp(x):
    return jnp.exp(x)


reverse_only_exp.defvjp(lambda x: (reverse_only_exp(x),) * 2, lambda y, dy: (y * dy,))


def cube_in_a_loop(x):
    return jax.lax.while_loop(
        lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] * x), (0, jnp.ones_like(x))
    )[1]


def on_host(value, gradient):
    """An objective that JAX can differentiate once, computed by NumPy functions."""

    @jax.custom_vjp
    def f(x):
        return jax.pure_callback(value, jax.ShapeDtypeStruct((), x.dtype), x)

    f.defvjp(lambda x: (f(x), jax.pure_callback(gradient, x, x)), lambda g, df: (df * g,))
    return f
