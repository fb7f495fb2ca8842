"""Shorten a step that would run into constraints which its quadratic model does not see."""

import jax.numpy as jnp
from jax import Array

from jmfrtr._constrained.augmented.local import Local
from jmfrtr._constrained.augmented.penalty import Penalty
from jmfrtr._core.state import RunState
from jmfrtr._loops import while_loop
from jmfrtr._plumbing.vectors import dot, nonzero, select

MAX_NEWTON_STEPS = 20


def stop_at_kinks(inner: RunState, local: Local, penalty: Penalty, where: Array) -> RunState:
    """Minimize along the step, with c + t·Js in the penalty of the constraints that are now idle.

    The slope of that model is convex and piecewise linear in t, so Newton's method ends soon.
    """
    step, values = inner.step, local.iterate.values
    change = local.times(step.vector)[1]
    change = jnp.where((penalty.curvatures(values) == 0) & jnp.isfinite(change), change, 0)

    def pull_at(t: Array) -> Array:
        return jnp.where(change == 0, 0, penalty.slopes(values + t * change))

    def newton(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        t, count, _ = carry
        slope = step.slope + t * step.curvature + dot(pull_at(t), change)
        added = dot(penalty.curvatures(values + t * change) * change, change)
        shorter = t - slope / nonzero(step.curvature + added)
        shortens = (added > 0) & (slope > 0) & (shorter > 0) & (shorter < t)
        goes_on = shortens & (shorter < 0.99 * t) & (count < MAX_NEWTON_STEPS)
        return jnp.where(shortens, shorter, t), count + 1, goes_on

    start = jnp.ones_like(step.norm), jnp.int32(0), where
    t = while_loop(lambda carry: carry[2], newton, start)[0]
    step, pull = step.scaled(t)._replace(interior=jnp.bool_(False)), pull_at(t)
    predicted = jnp.minimum(-step.slope, step.decrease) - 0.5 * dot(pull, pull / penalty.weights)
    shortened = inner._replace(step=step, predicted=predicted)
    return select(where & (t < 1) & (predicted > 0), shortened, inner)
