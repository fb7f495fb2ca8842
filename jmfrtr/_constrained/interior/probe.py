"""Look for a way down from a KKT point whose curvature is flat or negative."""

import jax.numpy as jnp
from jax import Array

from jmfrtr._constrained.interior.kkt import Factors
from jmfrtr._constrained.interior.model import Model
from jmfrtr._constrained.interior.problem import Problem
from jmfrtr._loops import while_loop
from jmfrtr._plumbing.vectors import dot, largest, nonzero, pseudo_random

FLAT = 1e-3  # a curvature below this share of f's height tells nothing of the terms beyond it
TRIES = 6  # 0.1, 0.01 and 0.001 units, each way
PENALTY = 100.0  # relative to the Lagrangian's terms, so that leaving a constraint is no way down


def lower_point(
    problem: Problem, height: Array, model: Model, factors: Factors, where: Array
) -> tuple[Array, Array, Array]:
    """A point, whether the augmented Lagrangian is lower there, and the evaluations made."""
    at, n, eps, y = model.at, model.n, problem.eps, model.at.multipliers
    box, rows = problem.limits.split(n)
    # One step of inverse iteration keeps to the active limits, and favours the least curvature.
    start = jnp.where(where, height * pseudo_random(at.x), 0)
    direction = factors.solve(jnp.pad(start, (0, y.size)))[:n]
    is_doubtful = (FLAT * largest(direction) > 1) | (factors.shift > 0)
    direction *= model.units[:n] / nonzero(largest(direction))
    terms = jnp.concatenate([model.terms, jnp.abs(model.pull[n:])])
    noise = eps * jnp.abs(at.fun).astype(y.dtype) + dot(terms, model.rounding)
    noise = 100 * noise + eps**1.5 * height

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count = carry[2]
        dx = direction * 0.1 ** (1 + count // 2).astype(y.dtype)
        dx = jnp.where(count % 2 == 0, dx, -dx)
        # A variable on a bound can only leave it.
        dx = jnp.where(at.x <= box.lower, jnp.abs(dx), dx)
        dx = jnp.where(at.x >= box.upper, -jnp.abs(dx), dx)
        x, fun, c = problem.values(box.project(at.x + dx))
        miss = c - jnp.where((y != 0) | rows.is_fixed, at.values, rows.project(c))
        miss /= model.units[n:]
        rise = (fun - at.fun).astype(y.dtype) + dot(y, c - at.values)
        rise += PENALTY * (jnp.max(model.weights) + height) * dot(miss, miss)
        return x, rise < -noise, count + 1

    def goes_on(carry: tuple[Array, Array, Array]) -> Array:
        return where & is_doubtful & ~carry[1] & (carry[2] < TRIES)

    return while_loop(goes_on, attempt, (at.x, where & False, jnp.int32(0)))
