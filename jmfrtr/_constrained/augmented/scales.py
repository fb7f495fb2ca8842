"""Units for x, c and f, in which no decision depends on how the user scaled a constraint or f."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._algebra.searches import largest_samples
from jmfrtr._constrained.augmented.local import Local
from jmfrtr._constrained.evaluation import Iterate
from jmfrtr._constrained.task import Task
from jmfrtr._plumbing.vectors import epsilon, largest, pseudo_random, typical_size

MOST_GROWTH = 1e9  # of the terms of c; where x runs away, their rounding would allow any violation


class Scales(NamedTuple):
    variables: Array
    # How much each of these changes as the variables change by their units:
    constraints: Array
    lagrangian: Array
    objective: Array  # it cannot grow with the multipliers, which would feed back on the penalty
    first_constraints: Array
    start_size: Array  # ‖x0‖∞


def unmeasured(x: Array, values: Array) -> Scales:
    one, each = jnp.full((), jnp.inf, x.dtype), jnp.full_like(values, jnp.inf)
    return Scales(jnp.ones_like(x), each, one, one, each, largest(x))


def measure(task: Task, local: Local, widest: Array, old: Scales, samples: Array) -> Scales:
    """`local` is of the Lagrangian, and `widest` the largest ‖x‖∞ so far."""
    at, box = local.iterate, task.problem.box
    least = typical_size(widest)
    if box is not None:
        least = jnp.minimum(least, jnp.where(box.upper > box.lower, box.upper - box.lower, least))
    units = jnp.maximum(jnp.abs(at.x), least)

    def sample(k: Array) -> tuple[Array, Array]:
        image, change = local.times(units * pseudo_random(units, k))
        return largest(units * image), change

    zeros = jnp.zeros_like(units[0]), jnp.zeros_like(at.values)
    curvature, changes = largest_samples(sample, samples, zeros)

    # The way to the nearest limit gives a unit where the gradient is zero.
    way = jnp.minimum(*(jnp.abs(at.values - limit) for limit in task.limits))
    sizes = jnp.fmax(changes, jnp.where(jnp.isfinite(way), way, 0))
    first = jnp.where(jnp.isinf(old.first_constraints), jnp.fmax(sizes, 1), old.first_constraints)

    slope = largest(units * jnp.where(jnp.isfinite(at.jac), at.jac, 0))
    # If f is constant, the curvature comes from multipliers that are mere noise.
    floor = jnp.where((slope == 0) & jnp.isfinite(old.objective), old.objective, slope)
    lagrangian = _or_old(jnp.fmax(floor, curvature), old.lagrangian)
    objective = jnp.minimum(lagrangian, jnp.maximum(slope, old.objective))
    return Scales(
        units, _or_old(sizes, old.constraints), lagrangian, objective, first, old.start_size
    )


def _or_old(new: Array, old: Array) -> Array:
    return jnp.where((new > 0) & jnp.isfinite(new), new, jnp.where(jnp.isfinite(old), old, 1))


def distance(task: Task, scales: Scales, at: Iterate) -> Array:
    """The largest violation, in the constraints' units."""
    return largest(task.violations(at.values) / scales.constraints)


def is_met(task: Task, scales: Scales, residuals: Array) -> Array:
    """Whether these residuals of c are small enough for success."""
    if task.ctol is not None:
        return largest(residuals) <= task.ctol
    return _relative(scales, residuals, epsilon(residuals) ** 0.75) <= 1


def infeasibility(task: Task, scales: Scales, at: Iterate) -> Array:
    """0 if the violation is allowed, or noise in c may explain it. Otherwise above 1."""
    violations = task.violations(at.values)
    excess = _relative(scales, violations, epsilon(at.x) ** 0.5)
    return jnp.where((excess <= 1) | is_met(task, scales, violations), 0, excess)


def is_nearly_feasible(task: Task, scales: Scales, at: Iterate) -> Array:
    return infeasibility(task, scales, at) == 0


def is_within_noise(task: Task, scales: Scales, at: Iterate) -> Array:
    """Whether it is nearly feasible, however far x has gone."""
    is_noise = distance(task, scales, at) <= epsilon(at.x) ** 0.5
    return is_noise | is_met(task, scales, task.violations(at.values))


def _relative(scales: Scales, residuals: Array, share: float) -> Array:
    """The largest residual over its tolerance, which is this share of its unit."""
    most = MOST_GROWTH * epsilon(residuals) * scales.first_constraints
    return largest(residuals / jnp.minimum(share * scales.constraints, most))
