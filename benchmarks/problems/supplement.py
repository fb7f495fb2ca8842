"""The ten problems of Table 1 that S2MPJ lacks, each a function of its size.

`python -m benchmarks.problems.check_supplement` checks their starts, values and gradients against
sif2jax, whose reading of CUTEst they follow.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems.s2mpj import Problem


def akiva(n: int) -> Problem:
    """Binary logit on the 21 travellers of Ben-Akiva and Lerman, Discrete Choice Analysis."""
    car = [52.9, 4.1, 4.1, 56.2, 51.8, 0.2, 27.6, 89.9, 41.5, 95.0, 99.1]
    car += [18.5, 82.0, 8.6, 22.5, 51.4, 81.0, 51.0, 62.2, 95.1, 41.6]
    transit = [4.4, 28.5, 86.9, 31.6, 20.2, 91.2, 79.7, 2.2, 24.5, 43.5, 8.4]
    transit += [84.0, 38.0, 1.6, 74.1, 83.8, 19.2, 85.0, 90.1, 22.2, 91.5]
    sign = np.where(np.isin(np.arange(21), [2, 5, 6, 11, 12, 14, 15, 17, 18, 20]), -1.0, 1.0)
    extra_time = np.subtract(car, transit)
    return Problem(
        lambda x: jnp.sum(jax.nn.softplus(sign * (x[0] * extra_time + x[1]))), np.zeros(n)
    )


def arglinc(n: int) -> Problem:
    matrix = np.outer(np.arange(1.0, 2 * n - 1), np.arange(2.0, n))
    return Problem(lambda x: 2 + jnp.sum((matrix @ x[1:-1] - 1) ** 2), np.ones(n))


def box(n: int) -> Problem:
    def f(x: jax.Array) -> jax.Array:
        couplings = sum((x + x[i]) ** 2 for i in (0, n // 2 - 1, n - 1))
        return jnp.sum(couplings - x / 2 + x**4)

    return Problem(f, np.zeros(n))


def broydn7d(n: int) -> Problem:
    def f(x: jax.Array) -> jax.Array:
        padded = jnp.pad(x, 1)
        tridiagonal = 1 - padded[:-2] - 2 * padded[2:] + (3 - 2 * x) * x
        return jnp.sum(jnp.abs(jnp.append(tridiagonal, x[: n // 2] + x[n // 2 :])) ** (7 / 3))

    return Problem(f, np.ones(n))


def chainwoo(n: int) -> Problem:
    def f(x: jax.Array) -> jax.Array:
        a, b, c, d = x[:-2:2], x[1:-2:2], x[2::2], x[3::2]
        valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
        return 1 + jnp.sum(valleys + 10 * (b + d - 2) ** 2 + (b - d) ** 2 / 10)

    return Problem(f, np.append([-3.0, -1.0, -3.0, -1.0], np.full(n - 4, -2.0)))


def dqdrtic(n: int) -> Problem:
    return Problem(
        lambda x: jnp.sum(x[:-2] ** 2 + 100 * (x[1:-1] ** 2 + x[2:] ** 2)), np.full(n, 3.0)
    )


def eigencls(n: int) -> Problem:
    """The eigendecomposition of Wilkinson's tridiagonal matrix, as least squares."""
    order = math.isqrt(n)
    matrix = np.diag(order // 2 - np.arange(order)) + np.eye(order, k=1) + np.eye(order, k=-1)

    def f(x: jax.Array) -> jax.Array:
        x = x.reshape(order, order + 1)
        d, q = x[:, 0], x[:, 1:].T
        errors = (q.T @ (d[:, None] * q) - matrix) ** 2 + (q.T @ q - np.eye(order)) ** 2
        return jnp.sum(jnp.triu(errors))

    return Problem(f, np.column_stack([np.ones(order), np.eye(order)]).ravel())


def nonmsqrt(n: int) -> Problem:
    order = math.isqrt(n)
    sines = np.sin(np.arange(1.0, n + 1) ** 2).reshape(order, order)
    root = sines.copy()
    root[2, 0] = 0

    def f(x: jax.Array) -> jax.Array:
        x = x.reshape(order, order)
        return jnp.sum((x * x.sum(axis=1, keepdims=True) - root @ root) ** 2)

    return Problem(f, np.ravel(root - 0.8 * sines))


def penalty3(n: int) -> Problem:
    def f(x: jax.Array) -> jax.Array:
        r = jnp.sum((x[:-2] + 2 * x[1:-1] + 10 * x[2:] - 1) ** 2)
        s = jnp.sum((2 * x[:-2] + x[1:-1] - 3) ** 2)
        penalty = r * jnp.exp(x[-1]) + s * jnp.exp(x[-2]) + r * s - 1
        return 1e-3 * penalty + jnp.sum(x**2 - n) ** 2 + jnp.sum((x[: n // 2] - 1) ** 2)

    return Problem(f, np.resize([1.0, -1.0], n))


def srosenbr(n: int) -> Problem:
    return Problem(
        lambda x: jnp.sum(100 * (x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2),
        np.resize([-1.2, 1.0], n),
    )


SUPPLEMENT = {
    make.__name__.upper(): make
    for make in (
        akiva,
        arglinc,
        box,
        broydn7d,
        chainwoo,
        dqdrtic,
        eigencls,
        nonmsqrt,
        penalty3,
        srosenbr,
    )
}
