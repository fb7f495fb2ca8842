"""The ratios (2.6), (2.7) and (2.9), and Step 2's rule for the radius (2.8)."""

import jax.numpy as jnp
from jax import Array

from jmfrtr._carry.state import Region, State
from jmfrtr._carry.trial import Trial, Verdict
from jmfrtr._method import Method
from jmfrtr._plumbing.vectors import nonzero, select
from jmfrtr._tuned.lengths import length_to_scale, next_reach

RATIO_LIMIT = 1e10  # finite, so that a weight of 0 cancels any ratio
AFTER_ESCAPE = 10  # in lengths of the escape: the old radius fitted the saddle, not the way on


def ratio_of(actual: Array, predicted: Array) -> Array:
    """actual / predicted, finite for every input. NaN is the worst ratio, and 0/0 is 0."""
    quotient = jnp.where(
        predicted == 0, jnp.sign(actual) * RATIO_LIMIT, actual / nonzero(predicted)
    )
    return jnp.fmin(jnp.fmax(quotient, -RATIO_LIMIT), RATIO_LIMIT)


def weighted_ratio(
    method: Method, trial: Trial, verdict: Verdict, decrease: Array, ratio: Array
) -> Array:
    """(2.7). The retrospective ratio (2.6) judges the step by the model at its end."""
    retrospective = ratio_of(decrease, -trial.end_slope + 0.5 * verdict.end_curvature)
    blend = method.weight * retrospective + (1 - method.weight) * ratio
    return jnp.where(verdict.accepted & jnp.isfinite(verdict.end_curvature), blend, ratio)


def next_region(
    method: Method, state: State, accepted: Array, rating: Array, escaped: Array
) -> Region:
    """(2.8), and the shrinking after a rejected step."""
    radius, length = state.region.radius, length_to_scale(method, state)
    shrunk = jnp.minimum(radius, method.shrink * length)
    grown = jnp.where(rating >= method.eta2, jnp.maximum(radius, method.grow * length), radius)
    radius = jnp.where(~accepted | (rating < method.eta1), shrunk, grown)
    limits = jnp.finfo(radius.dtype)
    radius = jnp.clip(radius, limits.tiny, float(limits.max) / (4 * method.long_steps))
    region = Region(radius, next_reach(method, state, accepted, rating))
    region = select(escaped, Region(AFTER_ESCAPE * state.step.norm, jnp.ones_like(radius)), region)
    return select(state.is_iteration, region, state.region)
