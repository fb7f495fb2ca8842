"""Newton's step with the active limits as equalities.

The set is read anew from x and y at each point, so a wrong guess mends itself.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._constrained.interior.kkt import System
from jmfrtr._constrained.interior.model import Model
from jmfrtr._constrained.interior.path import margin, within_margins
from jmfrtr._constrained.interior.problem import Problem
from jmfrtr._constrained.interior.state import Finish, InteriorState, Stage
from jmfrtr._plumbing.vectors import largest

NEARLY_ACTIVE = 0.01  # at x₀, a constraint this many units from its limit counts as on it
REGULARIZATION, MOST_REGULARIZATION = 0.01, 1e-3  # the first is a share of the error


class ActiveSet(NamedTuple):
    """With the residuals of the KKT conditions, in the model's units."""

    moves: Array  # the variables that no bound holds, and the active constraints
    on_upper: Array  # of the constraints
    dual: Array
    primal: Array
    error: Array


def active_set(problem: Problem, state: InteriorState, model: Model) -> ActiveSet:
    """At x₀ there are no multipliers yet, so all the limits that it touches count."""
    (x, c, y), n = (model.at.x, model.at.values, model.at.multipliers), model.n
    (box, rows), estimates = problem.limits.split(n), state.is_in(Stage.ESTIMATE)
    # A bound that hardly presses is left out, so that the inertia also looks along its variable.
    pull, near = model.pull[:n], 2 * margin(problem, state, x)
    noise = jnp.where(estimates, -jnp.inf, 16 * problem.eps * model.terms)
    is_held = (x <= box.lower + near) & (pull > noise)
    is_held |= (x >= box.upper - near) & (-pull > noise)
    is_free = ~(is_held | box.is_fixed)
    blur = jnp.where(estimates, -NEARLY_ACTIVE, model.rounding[n:]) * model.units[n:]
    on_upper = jnp.where(y == 0, rows.upper - c < c - rows.lower, y > 0)
    is_active = (y != 0) | (c > rows.upper + blur) | (c < rows.lower - blur) | rows.is_fixed
    miss = c - jnp.where(on_upper, rows.upper, rows.lower)
    dual, primal = jnp.where(is_free, pull, 0), jnp.where(is_active, miss / model.units[n:], 0)
    error = jnp.maximum(largest(dual / (model.weights + state.path.mu)), largest(primal))
    return ActiveSet(jnp.concatenate([is_free, is_active]), on_upper, dual, primal, error)


def tolerated_shift(problem: Problem, active: ActiveSet) -> Array:
    """Near minimizers that are not isolated, the curvature is as negative as the error is large."""
    return problem.eps**0.5 + 10 * active.error


def gradient_noise(problem: Problem, state: InteriorState) -> Array:
    """The share of its terms that a gradient may be off by. Tries that fail suggest differences."""
    eps = jnp.full_like(state.height, problem.eps)
    return jnp.where(state.tries > 2, jnp.minimum(eps**0.5, 1e-5), eps**0.75)


def system(problem: Problem, state: InteriorState, model: Model, active: ActiveSet) -> System:
    """Regularized by the error, which keeps convergence quadratic (Wright's stabilized SQP, 1998).

    With a shift of 1, dy estimates the multipliers by least squares.
    """
    regularization = jnp.minimum(REGULARIZATION * active.error, MOST_REGULARIZATION)
    # If only the constraints are left to meet, the step should not drift along a flat direction.
    is_level = jnp.all(jnp.abs(active.dual) <= gradient_noise(problem, state) * model.weights)
    is_met = jnp.all(jnp.abs(active.primal) <= 16 * model.rounding[model.n :])
    damping = jnp.where(
        is_level & ~is_met & (state.finish.misses > 0), MOST_REGULARIZATION, regularization
    )
    # The estimate has no later step to mend it, and a bias would turn the sign of a small y.
    estimates = state.is_in(Stage.ESTIMATE)
    return System(
        algebra=model.algebra,
        units=model.scale,
        stiffness=jnp.zeros_like(active.dual),
        weights=model.weights + state.path.mu,
        jacobian=model.jacobian,
        compliance=jnp.zeros_like(active.primal),
        moves=active.moves,
        least_shift=jnp.where(estimates, 1, damping),
        likely_shift=tolerated_shift(problem, active),
        stabilization=jnp.where(estimates, problem.eps**0.625, regularization),
    )


def after(
    problem: Problem, state: InteriorState, model: Model, active: ActiveSet, step: Array
) -> Finish:
    """x stops at its bounds, and a multiplier that would change its sign becomes zero."""
    n, (box, rows) = model.n, problem.limits.split(model.n)
    dx = model.units[:n] * step[:n]
    x, blur = model.at.x + dx, problem.eps**0.75 * jnp.abs(dx)
    x = jnp.where(x <= box.lower + blur, box.lower, jnp.where(x >= box.upper - blur, box.upper, x))
    x = within_margins(problem, state, x)
    y = model.at.multipliers + step[n:] / model.units[n:]
    keeps_sign = jnp.where(active.on_upper, y > 0, y < 0)
    y, dx = jnp.where(keeps_sign | rows.is_fixed, y, 0), x - model.at.x
    change = model.units[n:] * model.jacobian.times(dx / model.units[:n])
    return state.finish._replace(x=x, y=y, step=dx, change=change)
