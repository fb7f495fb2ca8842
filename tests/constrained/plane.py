"""Constrained problems of two variables, which share one compiled solve."""

import jax
import jax.numpy as jnp
import numpy as np

import jmfrtr
from jmfrtr import Constraint

INF = np.inf
# Functions of two variables are weighted sums of these terms, so that one program solves them all.
TERMS = ("1", "x", "y", "xx", "yy", "xy", "xxx", "exp")


def terms(z):
    x, y = z
    return jnp.stack([1 + 0 * x, x, y, x * x, y * y, x * y, x**3, jnp.exp(jnp.minimum(x, 80))])


def weights(one=0, **given):
    return [float((given | {"1": one}).get(name, 0)) for name in TERMS]


def minimize(f, c, limits, x0, bounds, maxiter, stop_below):
    return jmfrtr.minimize(
        lambda z: f @ terms(z),
        x0,
        constraints=Constraint(lambda z: c @ terms(z), *limits),
        bounds=bounds,
        maxiter=maxiter,
        history=60,
        callback=lambda z, info: info.violation < stop_below,
    )


def solve_by(compiled, f, rows, x0, bounds=(-INF, INF), maxiter=1000, stop_below=-1.0, dtype=float):
    """Each row is (lower, weights, upper). Rows without limits pad them to four."""
    rows = rows + [(-INF, weights(), INF)] * (4 - len(rows))
    lower, c, upper = (np.array(part, dtype) for part in zip(*rows, strict=True))
    box = tuple(np.full(2, side, dtype) for side in bounds)
    arguments = np.array(f, dtype), c, (lower, upper), np.array(x0, dtype), box
    return jax.device_get(compiled(*arguments, maxiter, stop_below))


CIRCLE, SUM, X, Y = weights(xx=1, yy=1), weights(x=1, y=1), weights(x=1), weights(y=1)
H = 0.5**0.5
# f, the rows, x0, the solution, and the multipliers if they are unique.
CASES = {
    "equality": (SUM, [(1, CIRCLE, 1)], [1, 0.5], [-H, -H], [H]),
    "zero gradient at the start": (SUM, [(1, CIRCLE, 1)], [0, 0], [-H, -H], [H]),
    "start at the maximizer": (SUM, [(1, CIRCLE, 1)], [H, H], [-H, -H], [H]),
    "upper side of a range": (SUM, [(0.25, CIRCLE, 1)], [3, -2], [-H, -H], [H]),
    "lower side of a range": (CIRCLE, [(1, SUM, 2)], [3, -2], [0.5, 0.5], [-1]),
    "idle": (weights(xx=1, yy=1, x=-1), [(-INF, SUM, 2)], [3, 3], [0.5, 0], [0]),
    "weakly active": (CIRCLE, [(0, X, INF), (0, Y, INF)], [1, -2], [0, 0], [0, 0]),
    "vertex": (weights(x=-1, y=-2), [(-INF, SUM, 3), (1, X, INF)], [0, 0], [1, 2], [2, -1]),
    "repeated": (SUM, [(1, CIRCLE, 1)] * 3, [1, 0.5], [-H, -H], None),
    "more equalities than variables": (
        weights(xy=1),
        [(1, X, 1), (2, Y, 2), (3, SUM, 3), (5, CIRCLE, 5)],
        [-1, 0],
        [1, 2],
        None,
    ),
    "degenerate vertex": (SUM, [(0, X, INF), (0, Y, INF), (0, SUM, INF)], [2, 1], [0, 0], None),
    "cubic fall outside": (weights(xxx=-1, yy=1), [(-INF, X, 1)], [0.5, 1], [1, 0], [3]),
    "exponential fall outside": (weights(exp=-1, yy=1), [(-INF, X, 2)], [5, 1], [2, 0], [np.e**2]),
    "concave outside": (weights(xy=-1), [(2, SUM, 2)], [5, -1], [1, 1], [1]),
    "far from the start": (CIRCLE, [(2e9, SUM, INF)], [0, 0], [1e9, 1e9], [-2e9]),
    "constant objective": (weights(), [(1, CIRCLE, 1), (0.6, X, 0.6)], [1, 1], [0.6, 0.8], [0, 0]),
}
