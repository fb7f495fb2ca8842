"""The systems of equations of Moré, Garbow and Hillstrom (1981), from their formulas."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def rosenbrock(x: Any) -> Any:
    return jnp.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def powell_singular(x: Any) -> Any:
    a, b, c, d = x
    return jnp.stack([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def powell_badly_scaled(x: Any) -> Any:
    return jnp.stack([1e4 * x[0] * x[1] - 1, jnp.exp(-x[0]) + jnp.exp(-x[1]) - 1.0001])


def wood(x: Any) -> Any:
    """Half the gradient of Wood's function."""
    a, b, c, d = x
    return jnp.stack(
        [
            -200 * a * (b - a**2) - (1 - a),
            200 * (b - a**2) + 20.2 * (b - 1) + 19.8 * (d - 1),
            -180 * c * (d - c**2) - (1 - c),
            180 * (d - c**2) + 20.2 * (d - 1) + 19.8 * (b - 1),
        ]
    )


def helical_valley(x: Any) -> Any:
    turns = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + 0.5 * (x[0] < 0).astype(x.dtype)
    return jnp.stack([10 * (x[2] - 10 * turns), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]])


def watson(x: Any) -> Any:
    """The gradient of Watson's sum of squares."""
    powers = np.vander(np.arange(1, 30) / 29, x.size, increasing=True).astype(x.dtype)

    def half_sum(x: Any) -> Any:
        slopes = powers[:, :-1] @ (np.arange(1, x.size, dtype=x.dtype) * x[1:])
        misses = slopes - (powers @ x) ** 2 - 1
        return 0.5 * (misses @ misses + x[0] ** 2 + (x[1] - x[0] ** 2 - 1) ** 2)

    return jax.grad(half_sum)(x)


def chebyquad(x: Any) -> Any:
    y = 2 * x - 1
    lower, upper, means = jnp.ones_like(x), y, []
    for degree in range(1, x.size + 1):
        means.append(jnp.mean(upper) + (0 if degree % 2 else 1 / (degree**2 - 1)))
        lower, upper = upper, 2 * y * upper - lower
    return jnp.stack(means)


def brown_almost_linear(x: Any) -> Any:
    return jnp.append(x[:-1] + jnp.sum(x) - (x.size + 1), jnp.prod(x) - 1)


def _grid(n: int) -> np.ndarray:
    return np.arange(1, n + 1) / (n + 1)


def boundary_value(x: Any) -> Any:
    source = (x + _grid(x.size).astype(x.dtype) + 1) ** 3 / (2 * (x.size + 1) ** 2)
    return source - jnp.diff(jnp.pad(x, 1), 2)


def integral_equation(x: Any) -> Any:
    t = _grid(x.size).astype(x.dtype)
    kernel = np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t))
    return x + kernel @ (x + t + 1) ** 3 / (2 * (x.size + 1))


def trigonometric(x: Any) -> Any:
    counts = np.arange(1, x.size + 1, dtype=x.dtype)
    return x.size - jnp.sum(jnp.cos(x)) + counts * (1 - jnp.cos(x)) - jnp.sin(x)


def variably_dimensioned(x: Any) -> Any:
    counts = np.arange(1, x.size + 1, dtype=x.dtype)
    total = counts @ (x - 1)
    return x - 1 + counts * total * (1 + 2 * total**2)


def broyden_tridiagonal(x: Any) -> Any:
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def broyden_banded(x: Any) -> Any:
    offsets = np.subtract.outer(np.arange(x.size), np.arange(x.size))
    band = ((offsets <= 5) & (offsets >= -1) & (offsets != 0)).astype(x.dtype)
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


# The sizes of MINPACK's tests. Chebyquad has no root for n = 8.
_STARTS: list[tuple[Callable[..., Any], Any]] = [
    (rosenbrock, [-1.2, 1]),
    (powell_singular, [3, -1, 0, 1]),
    (powell_badly_scaled, [0, 1]),
    (wood, [-3, -1, -3, -1]),
    (helical_valley, [-1, 0, 0]),
    *((watson, np.zeros(n)) for n in (6, 9)),
    *((chebyquad, _grid(n)) for n in (5, 6, 7, 8, 9)),
    *((brown_almost_linear, np.full(n, 0.5)) for n in (10, 30, 40)),
    (boundary_value, _grid(10) * (_grid(10) - 1)),
    *((integral_equation, _grid(n) * (_grid(n) - 1)) for n in (1, 10)),
    (trigonometric, np.full(10, 0.1)),
    (variably_dimensioned, 1 - np.arange(1, 11) / 10),
    (broyden_tridiagonal, np.full(10, -1)),
    (broyden_banded, np.full(10, -1)),
]
SYSTEMS = {f"{fun.__name__}{len(x0)}": (fun, np.array(x0, float)) for fun, x0 in _STARTS}


def starts(x0: np.ndarray) -> list[np.ndarray]:
    """x₀, 10x₀ and 100x₀. As in MINPACK's tests, a start at zero is moved to 10 and to 100."""
    return [x0, *(factor * (x0 if x0.any() else x0 + 1) for factor in (10, 100))]
