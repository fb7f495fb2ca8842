"""The timed fits. Each gives `(residuals, p0, y)`; in a batch, p0 and y have a row for each fit."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Fit = tuple[Callable[[Any, Any], Any], np.ndarray, np.ndarray]


def spots(count: int) -> Fit:
    """Camera spots of 9×9 pixels, each a Gaussian on a background."""
    rng, (i, j) = np.random.default_rng(0), np.mgrid[:9, :9].reshape(2, -1).astype(float)

    def model(p: Any) -> Any:
        return p[0] * jnp.exp(-0.5 * ((i - p[1]) ** 2 + (j - p[2]) ** 2) / p[3] ** 2) + p[4]

    truth = rng.uniform([300, 3, 3, 1, 5], [700, 5, 5, 1.8, 15], (count, 5))
    counts = rng.poisson(np.asarray(jax.jit(jax.vmap(model))(truth))).astype(float)
    return lambda p, y: model(p) - y, np.tile([400.0, 4, 4, 1.5, 10], (count, 1)), counts


def spectrum() -> Fit:
    """Three peaks on a slope, through 200000 points."""
    t = np.linspace(400, 700, 200_000)

    def model(p: Any) -> Any:
        peaks = sum(p[k] / (1 + ((t - p[k + 1]) / p[k + 2]) ** 2) for k in (0, 3, 6))
        return peaks + p[9] + p[10] * t

    truth = np.array([900, 480, 8, 400, 505, 12, 650, 610, 5, 40, 0.1])
    start = np.array([700, 476, 10, 500, 510, 10, 500, 612, 8, 20, 0.2])
    noise = 10 * np.random.default_rng(0).normal(size=t.size)
    return lambda p, y: model(p) - y, start, model(truth) + noise


def network() -> Fit:
    """-u'' + u³ = y on [0, 1], for u = sin 3πt, by a network of 481 weights at 128 points."""
    t = np.linspace(0, 1, 128)

    def u(p: Any, t: Any) -> Any:
        first = jnp.tanh(p[:20] * (2 * t - 1) + p[20:40])
        second = jnp.tanh(first @ p[40:440].reshape(20, 20) + p[440:460])
        return t * (1 - t) * (second @ p[460:480] + p[480])

    def equation(p: Any, t: Any) -> Any:
        return u(p, t) ** 3 - jax.jacfwd(jax.jacfwd(u, 1), 1)(p, t)

    y = 9 * np.pi**2 * np.sin(3 * np.pi * t) + np.sin(3 * np.pi * t) ** 3
    start = np.random.default_rng(0).normal(size=481) * np.repeat([1, 0.25], [40, 441])
    return lambda p, y: (jax.vmap(equation, (None, 0))(p, t) - y) / 100, start, y


FITS = {"spots4096": lambda: spots(4096), "spectrum200k": spectrum, "pinn481": network}
