"""One BFGS step of a walk, on a radius of its own."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._plumbing.vectors import dot, resolution, select
from jmfrtr._steps.secant_memory import Form, Memory, Pair

SUFFICIENT_DECREASE = 1e-4
WILD = 4  # a trial that rises this many times the predicted fall says little about f here
MOST_STRETCH = 3.0  # of a pair by the cubic, and of H after negative curvature


class Terrain(NamedTuple):
    """f, with its changes and gradients in a unit that keeps their squares in range."""

    evaluate: Callable[[Array], tuple[Array, Array]]
    per_unit: Array

    def change(self, before: Array, after: Array) -> Array:
        return (after - before).astype(self.per_unit.dtype) * self.per_unit

    def noise(self, value: Array) -> Array:
        return resolution(value, self.per_unit) * self.per_unit


class Walk(NamedTuple):
    step: Array
    value: Array
    gradient: Array
    memory: Memory
    radius: Array  # on one BFGS step
    room: Array  # what is left of the trust region's radius
    mismatch: Array  # how far f has been from quadratic along the steps
    rejections: Array  # in a row
    evaluations: Array
    going: Array


def take_step(terrain: Terrain, form: Form, target: Array, old: Walk) -> Walk:
    """The walk can go on while it heads downhill, and the gradient's norm is above `target`."""
    direction = -form.times(old.memory, old.gradient)
    length = jnp.sqrt(dot(direction, direction))
    share = jnp.minimum(1, jnp.minimum(old.radius, old.room) / length)
    s, length = share * direction, share * length
    value, gradient = terrain.evaluate(old.step + s)
    rise, gradient = terrain.change(old.value, value), gradient * terrain.per_unit
    y, slope = gradient - old.gradient, dot(old.gradient, s)
    sy, squared = dot(s, y), dot(gradient, gradient)
    finite = jnp.isfinite(rise + squared)
    accepted = finite & (rise <= SUFFICIENT_DECREASE * slope)

    # sᵀy is the mean curvature of the step. The cubic through both ends has that at the new point.
    excess = slope + 0.5 * sy - rise
    at_end = jnp.clip(sy + 6 * excess, sy / MOST_STRETCH, MOST_STRETCH * sy)
    curvature = jnp.where(accepted & (jnp.abs(excess) > 100 * terrain.noise(value)), at_end, sy)
    learns = finite & (sy > 0) & (rise < -WILD * slope)
    growth = jnp.where(accepted & ~learns, MOST_STRETCH, 1.0).astype(sy.dtype)

    shrink = jnp.where(finite, jnp.clip(0.5 * slope / (slope - rise), 0.1, 0.5), 0.1)
    return Walk(
        *select(accepted, (old.step + s, value, gradient), old[:3]),
        memory=form.update(old.memory, Pair(s, y, sy, curvature), learns, growth),
        radius=jnp.where(accepted, jnp.maximum(old.radius, 2 * length), shrink * length),
        room=old.room - jnp.where(accepted, length, 0),
        mismatch=old.mismatch + jnp.abs(excess),
        rejections=jnp.where(accepted, 0, old.rejections + 1),
        evaluations=old.evaluations + 1,
        going=(slope < 0) & ~(accepted & (squared <= target**2)),
    )
