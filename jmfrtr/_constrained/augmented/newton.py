"""Newton's step on the KKT system of the constraints that seem active, in the units of `Scales`.

    ⎡ W   Jᵀ⎤ ⎡dx⎤     ⎡∇L⎤
    ⎣ J  -δI⎦ ⎣dy⎦ = - ⎣ r⎦

δ lets constraints be redundant. It shrinks with the error, which keeps convergence quadratic
(Wright's stabilized SQP, 1998).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._constrained.augmented.local import Local
from jmfrtr._constrained.augmented.scales import Scales
from jmfrtr._constrained.evaluation import Iterate
from jmfrtr._constrained.minres import minres
from jmfrtr._constrained.task import Task
from jmfrtr._plumbing.vectors import epsilon, largest

STABILIZATION = 1e-3  # √δ as a share of the error, and W's own shift as a share of δ
PRODUCTS_PER_UNKNOWN = 4


class Residuals(NamedTuple):
    """Of the KKT conditions, in the units of `Scales`."""

    dual: Array
    primal: Array
    free: Array  # variables that no bound holds
    active: Array  # constraints that have a multiplier, or are violated
    on_upper: Array

    @property
    def error(self) -> Array:
        return jnp.maximum(largest(self.dual), largest(self.primal))


class NewtonStep(NamedTuple):
    x: Array
    multipliers: Array
    is_promising: Array  # it is short
    products: Array


def kkt_residuals(task: Task, scales: Scales, at: Iterate) -> Residuals:
    (lower, upper), y = task.limits, at.multipliers
    on_upper = jnp.where(y == 0, at.values > upper, y > 0)
    active = on_upper | (y < 0) | (at.values < lower) | (lower == upper)
    shortfall = jnp.where(active, at.values - jnp.where(on_upper, upper, lower), 0)
    free = ~task.problem.held(at.x, at.gradient)
    dual = jnp.where(free, at.gradient * (scales.variables / scales.lagrangian), 0)
    return Residuals(dual, shortfall / scales.constraints, free, active, on_upper)


def newton_step(
    task: Task, local: Local, scales: Scales, residuals: Residuals, where: Array, room: Any
) -> NewtonStep:
    """`local` is of the Lagrangian. A multiplier that would change its sign becomes zero."""
    at, unit = local.iterate, scales.lagrangian
    columns = jnp.where(residuals.free, scales.variables, 0)
    rows = jnp.where(residuals.active, unit / scales.constraints, 0)
    # Large problems have small singular values, which δ would damp. Stopping early stabilizes too.
    delta = (STABILIZATION * residuals.error) ** 2
    # More constraints than variables cannot all hold in the model, and y would grow as 1/δ.
    delta += jnp.where(
        jnp.sum(residuals.active) > jnp.sum(residuals.free), epsilon(delta) ** 0.5, 0
    )

    def product(z: Array) -> Array:
        dx, dy = jnp.split(z, [columns.size])
        image, change = local.product(columns * dx, rows * dy)
        image = jnp.where(residuals.free, (columns / unit) * image, 0) + STABILIZATION * delta * dx
        change = jnp.where(residuals.active, (rows / unit) * change, 0) - delta * dy
        return jnp.concatenate([image, change])

    right = jnp.where(where, -jnp.concatenate([residuals.dual, residuals.primal]), 0)
    tolerance = jnp.clip(epsilon(right) / residuals.error, 1e-4, 0.1)
    z, products = minres(
        product, right, tolerance, jnp.minimum(PRODUCTS_PER_UNKNOWN * right.size, room)
    )
    dx, dy = jnp.split(z, [columns.size])
    y = at.multipliers + rows * dy
    keeps_sign = jnp.where(residuals.on_upper, y > 0, y < 0)
    return NewtonStep(
        x=task.problem.feasible(at.x + columns * dx),
        multipliers=jnp.where(keeps_sign | (task.limits.lower == task.limits.upper), y, 0),
        is_promising=where & (largest(dx) <= 1) & jnp.isfinite(largest(y)),
        products=products,
    )
