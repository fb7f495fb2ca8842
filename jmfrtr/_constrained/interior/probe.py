"""Look for a way down from a KKT point whose curvature is flat or negative."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._constrained.evaluation import finite
from jmfrtr._constrained.interior.kkt import Factors
from jmfrtr._constrained.interior.model import Model
from jmfrtr._constrained.interior.problem import Problem
from jmfrtr._constrained.minres import minres
from jmfrtr._loops import while_loop
from jmfrtr._plumbing.vectors import dot, largest, nonzero, pseudo_random

FLAT = 1e-3  # a curvature below this share of f's height tells nothing of the terms beyond it
EVALUATIONS = 12  # two for each try: at 0.1, 0.01 and 0.001 units, each way
PENALTY = 100.0  # relative to the Lagrangian's terms, so that leaving a constraint is no way down
MAX_PRODUCTS = 50  # for the way back to the constraints; the penalty answers for what is left


class _Try(NamedTuple):
    x: Array
    miss: Array  # of the constraints, in their units
    is_lower: Array
    nfev: Array


def lower_point(
    problem: Problem, height: Array, model: Model, factors: Factors, where: Array
) -> tuple[Array, Array, Array]:
    """A point, whether the augmented Lagrangian is lower there, and the evaluations made."""
    at, n, eps, y = model.at, model.n, problem.eps, model.at.multipliers
    box, rows = problem.limits.split(n)
    is_active = (y != 0) | rows.is_fixed
    # One step of inverse iteration keeps to the active limits, and favours the least curvature.
    start = jnp.where(where, height * pseudo_random(at.x), 0)
    direction = factors.solve(jnp.pad(start, (0, y.size)))[:n]
    # Rounding ends a run √ε short of an inflection, where about that much curvature is left.
    is_doubtful = (max(FLAT, eps**0.25) * largest(direction) > 1) | (factors.shift > 0)
    direction *= model.units[:n] / nonzero(largest(direction))
    terms = jnp.concatenate([model.terms, jnp.abs(model.pull[n:])])
    noise = eps * jnp.abs(at.fun).astype(y.dtype) + dot(terms, model.rounding)
    noise = 100 * noise + eps**1.5 * height

    def attempt(old: _Try) -> _Try:
        """Beyond second order, f on a curved constraint differs from f on its tangent.

        So a point of the tangent only shows the way back to the next, which is judged.
        """
        dx = direction * 0.1 ** (1 + old.nfev // 4).astype(y.dtype)
        dx = jnp.where(old.nfev % 4 == 0, dx, -dx)
        # A variable on a bound can only leave it.
        dx = jnp.where(at.x <= box.lower, jnp.abs(dx), dx)
        dx = jnp.where(at.x >= box.upper, -jnp.abs(dx), dx)
        goes_back = old.nfev % 2 == 1
        back = _way_back(model, jnp.where(goes_back, old.miss, 0), is_active, box.room(old.x) > 0)
        x, fun, c = problem.values(box.project(jnp.where(goes_back, old.x + back, at.x + dx)))
        miss = (c - jnp.where(is_active, at.values, rows.project(c))) / model.units[n:]
        rise = (fun - at.fun).astype(y.dtype) + dot(y, c - at.values)
        rise += PENALTY * (jnp.max(model.weights) + height) * dot(miss, miss)
        return _Try(x, miss, goes_back & (rise < -noise), old.nfev + 1)

    def goes_on(last: _Try) -> Array:
        return where & is_doubtful & ~last.is_lower & (last.nfev < EVALUATIONS)

    end = while_loop(goes_on, attempt, _Try(at.x, jnp.zeros_like(y), where & False, jnp.int32(0)))
    return end.x, end.is_lower, end.nfev


def _way_back(model: Model, miss: Array, is_active: Array, is_free: Array) -> Array:
    """The shortest step that removes the miss, to first order.

    Newton's system would not do: where the curvature is flat, its step runs along the constraints.
    """

    def step(y: Array) -> Array:
        return jnp.where(is_free, model.jacobian.transposed_times(y), 0)

    def product(y: Array) -> Array:
        return jnp.where(is_active | (miss != 0), model.jacobian.times(step(y)), 0)

    y = minres(product, -finite(miss), 1e-4, MAX_PRODUCTS)[0]
    return model.units[: model.n] * finite(step(y))
