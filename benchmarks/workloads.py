"""The timed workloads. Each gives `(f, x0)`; in MULTISTART, x0 has a row for each start."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Workload = tuple[Callable[[jax.Array], jax.Array], np.ndarray]


def rosenbrock(x: jax.Array) -> jax.Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def lennard_jones(x: jax.Array) -> jax.Array:
    atoms = x.reshape(-1, 3)
    same = np.eye(len(atoms))
    inverse_sixth = (jnp.sum((atoms[:, None] - atoms[None]) ** 2, -1) + same) ** -3
    return 2 * jnp.sum((1 - same) * (inverse_sixth * inverse_sixth - inverse_sixth))


def rosenbrock_starts(count: int, n: int) -> Workload:
    return rosenbrock, np.random.default_rng(0).uniform(-2, 2, (count, n))


def cluster_starts(count: int) -> Workload:
    """13 atoms on random sites of a 3×3×3 grid, slightly displaced."""
    rng = np.random.default_rng(0)
    grid = 1.1 * np.stack(np.meshgrid(*[np.arange(3.0)] * 3), -1).reshape(-1, 3)
    starts = [grid[rng.permutation(27)[:13]] + 0.1 * rng.normal(size=(13, 3)) for _ in range(count)]
    return lennard_jones, np.reshape(starts, (count, 39))


def _on_digits(logits: Callable[[Any, Any], Any]) -> Callable[[jax.Array], jax.Array]:
    """Cross-entropy on scikit-learn's digits, with weight decay."""
    from sklearn.datasets import load_digits

    pixels, labels = load_digits(return_X_y=True)
    pixels, one_hot = jnp.asarray(pixels), jnp.eye(10)[labels]

    def f(w: jax.Array) -> jax.Array:
        return -jnp.mean(jnp.sum(one_hot * jax.nn.log_softmax(logits(pixels, w)), 1)) + 5e-4 * w @ w

    return f


def softmax_regression() -> Workload:
    return _on_digits(lambda pixels, w: pixels @ w[:640].reshape(64, 10) + w[640:]), np.zeros(650)


def mlp() -> Workload:
    def logits(pixels: jax.Array, w: jax.Array) -> jax.Array:
        hidden = jnp.tanh(pixels / 16 @ w[:2048].reshape(64, 32) + w[2048:2080])
        return hidden @ w[2080:2400].reshape(32, 10) + w[2400:]

    return _on_digits(logits), 0.1 * np.random.default_rng(0).normal(size=2410)


def bratu(side: int) -> Workload:
    """The energy of Bratu's equation -Δu = 5·exp(u) on the unit square."""

    def f(x: jax.Array) -> jax.Array:
        u = jnp.pad(x.reshape(side, side), 1)
        dirichlet = 0.5 * (jnp.sum(jnp.diff(u, axis=0) ** 2) + jnp.sum(jnp.diff(u, axis=1) ** 2))
        return dirichlet - 5 / (side + 1) ** 2 * jnp.sum(jnp.exp(x))

    return f, np.zeros(side * side)


def thomson(x: jax.Array) -> jax.Array:
    """The energy of charges on a sphere."""
    charges, same = x.reshape(-1, 3), np.eye(x.size // 3)
    charges /= jnp.linalg.norm(charges, axis=1, keepdims=True)
    squared = jnp.sum((charges[:, None] - charges[None]) ** 2, -1)
    return 0.5 * jnp.sum((1 - same) * jax.lax.rsqrt(squared + same))


def thomson_starts(count: int) -> Workload:
    return thomson, np.random.default_rng(0).normal(size=(count, 30))


def decay_starts(count: int) -> Workload:
    """The misfit of a damped wave at 40 points."""
    t = np.linspace(0, 4, 40)
    y = 2 * np.exp(-0.5 * t) * np.cos(3 * t + 0.3) + 0.05 * np.random.default_rng(0).normal(size=40)

    def f(p: jax.Array) -> jax.Array:
        return jnp.sum((p[0] * jnp.exp(-(p[1] ** 2) * t) * jnp.cos(p[2] * t + p[3]) - y) ** 2)

    return f, np.random.default_rng(0).uniform([1, 0.3, 2, -1], [3, 1, 4, 1], (count, 4))


def logistic_regression() -> Workload:
    """5000 rows, with columns of sizes from 0.1 to 10."""
    rows = np.random.default_rng(0).normal(size=(5000, 200)) * np.logspace(-1, 1, 200)
    signs = np.sign(rows @ np.cos(np.arange(200.0)) + 20 * np.sin(np.arange(5000.0)))
    return lambda w: jnp.mean(jnp.logaddexp(0, -signs * (rows @ w))) + 1e-4 * w @ w, np.zeros(200)


def denoising() -> Workload:
    """Smoothed total variation, on a noisy disc of 160² pixels."""
    disc = np.hypot(*np.ogrid[-1:1:160j, -1:1:160j]) < 0.6
    noisy = disc + 0.2 * np.random.default_rng(0).normal(size=disc.shape)

    def f(x: jax.Array) -> jax.Array:
        u = x.reshape(disc.shape)
        variation = sum(jnp.sum(jnp.sqrt(jnp.diff(u, axis=a) ** 2 + 1e-3)) for a in (0, 1))
        return 0.5 * jnp.sum((u - noisy) ** 2) + 0.3 * variation

    return f, noisy.ravel()


MULTISTART: dict[str, Callable[[], Workload]] = {
    "rosenbrock2x4096": lambda: rosenbrock_starts(4096, 2),
    "rosenbrock10x1024": lambda: rosenbrock_starts(1024, 10),
    "lj13x256": lambda: cluster_starts(256),
    "thomson10x256": lambda: thomson_starts(256),
    "decay4x1024": lambda: decay_starts(1024),
}
SINGLE: dict[str, Callable[[], Workload]] = {
    "softmax650": softmax_regression,
    "mlp2410": mlp,
    "bratu100k": lambda: bratu(316),
    "logistic200": logistic_regression,
    "denoise25k": denoising,
}
