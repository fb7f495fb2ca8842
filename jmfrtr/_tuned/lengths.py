"""`initial_radius`, `radius_from_step` and `long_steps`."""

import jax.numpy as jnp
from jax import Array

from jmfrtr._carry.state import Region, State
from jmfrtr._method import Method
from jmfrtr._plumbing.vectors import largest
from jmfrtr._problem.problem import Problem

FIRST_SHARE = 0.3  # a first step as long as x itself can pass over the nearest minimizer


def first_region(problem: Problem, x: Array) -> Region:
    one, method = jnp.ones((), x.dtype), problem.method
    if problem.radius is not None:
        return Region(problem.radius, one)
    if method.initial_radius is not None:
        return Region(one * method.initial_radius, one * method.long_steps)
    return Region(jnp.fmax(FIRST_SHARE * largest(x), 1), one * method.long_steps)


def length_to_scale(method: Method, state: State) -> Array:
    """What (2.8) shrinks or grows: the radius, or the length of the step."""
    return jnp.where(method.radius_from_step, state.step.norm, state.region.radius)


def next_reach(method: Method, state: State, accepted: Array, rating: Array) -> Array:
    """Long steps end with a rejection or a poor long step, and come back with good steps.

    The first good step after a rejection doubles the radius alone. Growing fourfold would undo the
    shrinking, and along a curved valley every other step would then be rejected.
    """
    radius, reach = state.region
    overreached = (rating < method.eta1) & (state.step.norm > radius)
    reach = jnp.where(overreached, 1, jnp.where(rating >= method.eta2, 2, 1) * reach)
    return jnp.minimum(jnp.where(accepted, reach, 0.5), method.long_steps)
