"""The ratios (2.6), (2.7) and (2.9), and the radius rule (2.8)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._method import Method
from jmfrtr._vectors import nonzero

RATIO_LIMIT = 1e10  # finite, so that a weight of 0 cancels any ratio


class Region(NamedTuple):
    radius: Array
    reach: Array  # τ: on a convex model a step may be this many radii long

    @property
    def convex_radius(self) -> Array:
        return self.radius * self.reach


def ratio(actual: Array, predicted: Array) -> Array:
    """actual / predicted, finite for every input. NaN is the worst ratio, and 0/0 is 0."""
    quotient = jnp.where(
        predicted == 0, jnp.sign(actual) * RATIO_LIMIT, actual / nonzero(predicted)
    )
    return jnp.fmin(jnp.fmax(quotient, -RATIO_LIMIT), RATIO_LIMIT)


def weighted_ratio(
    ordinary: Array, actual: Array, end_slope: Array, end_curvature: Array, method: Method
) -> Array:
    """(2.7). The retrospective ratio (2.6) judges the step by the model at its end."""
    retrospective = ratio(actual, -end_slope + 0.5 * end_curvature)
    blend = method.weight * retrospective + (1 - method.weight) * ordinary
    return jnp.where(jnp.isfinite(end_curvature), blend, ordinary)


def next_region(
    region: Region, accepted: Array, weighted: Array, step_norm: Array, method: Method
) -> Region:
    """(2.8), and the shrinking after a rejected step."""
    radius = region.radius
    poor, good = ~accepted | (weighted < method.eta1), accepted & (weighted >= method.eta2)
    length = jnp.where(method.radius_from_step, step_norm, radius)
    shrunk = jnp.minimum(radius, method.shrink * length)
    grown = jnp.maximum(radius, method.grow * length)
    overreached = ~accepted | (poor & (step_norm > radius))
    reach = jnp.where(overreached, 1, jnp.where(good, 2, 1) * region.reach)
    radius = jnp.where(poor, shrunk, jnp.where(good, grown, radius))
    limits = jnp.finfo(radius.dtype)
    radius = jnp.clip(radius, limits.tiny, float(limits.max) / (4 * method.long_steps))
    return Region(radius, jnp.minimum(reach, method.long_steps))
