"""What a run remembers of its progress, for the stopping tests."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._subproblem import Step
from jmfrtr._vectors import epsilon, largest


class Watch(NamedTuple):
    start_size: Array  # ‖x0‖∞
    widest: Array  # the largest ‖x‖∞ so far
    first_gradient: Array
    least_gradient: Array  # since f last fell by more than its rounding error
    peak_curvature: Array
    fruitless: Array  # noisy or rejected steps since the last progress
    noisy: Array  # those of them that rounding errors decided
    at_floor: Array  # the gradient has been as small as rounding x makes it
    escaping: Array  # the run has left a saddle, and taken no Newton step since
    plunged: Array  # the last trial value was -∞
    spent: Array  # no further step is worth trying
    settled: Array  # and x passes for a stationary point


def new_watch(x: Array) -> Watch:
    size, zero, no = largest(x), jnp.zeros((), x.dtype), jnp.bool_(False)
    return Watch(size, size, zero, zero, zero, jnp.int32(0), jnp.int32(0), no, no, no, no, no)


def typical_size(watch: Watch) -> Array:
    """The size to assume for a variable that is near zero: 1, unless all have stayed smaller."""
    return jnp.where(watch.widest > epsilon(watch.widest) ** 2, jnp.minimum(watch.widest, 1), 1)


def extent(watch: Watch, x: Array) -> Array:
    """The length against which a distance counts as small."""
    return jnp.maximum(largest(x), typical_size(watch))


def is_noisy(step: Step, end_slope: Array, end_curvature: Array) -> Array:
    """Whether the slope along the step changed by more than its curvature can explain.

    For a smooth f the change lies between the curvatures at the two ends.
    """
    mismatch = jnp.abs(end_slope - step.slope - 0.5 * (step.curvature + end_curvature))
    explained = jnp.maximum(jnp.abs(end_curvature - step.curvature), 0.02 * jnp.abs(step.slope))
    return ~(mismatch <= explained)


def note_step(watch: Watch, fell: Array, grad_norm: Array, noisy: Array, rejected: Array) -> Watch:
    """Count an iteration as progress, as fruitless, or as neither."""
    progress = fell | (grad_norm < 0.9 * watch.least_gradient)
    return watch._replace(
        least_gradient=jnp.where(progress, grad_norm, watch.least_gradient),
        fruitless=jnp.where(progress, 0, watch.fruitless + (noisy | rejected).astype(jnp.int32)),
        noisy=jnp.where(progress, 0, watch.noisy + noisy.astype(jnp.int32)),
    )


def has_run_away(watch: Watch, fun: Array) -> Array:
    """Whether x or f has gone so far that arithmetic would soon overflow."""
    far = min(1e50, 1e-3 * float(jnp.finfo(watch.widest.dtype).max) ** 0.5)
    deep = -0.25 * float(jnp.finfo(fun.dtype).max)
    return (watch.widest / far > jnp.maximum(watch.start_size, 1)) | (fun < deep)
