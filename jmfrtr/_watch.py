"""What a run remembers of its progress, for the stopping tests."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._runaway import Runaway
from jmfrtr._subproblem import Step
from jmfrtr._vectors import epsilon, largest


class Watch(NamedTuple):
    start_size: Array  # ‖x0‖∞
    widest: Array  # the largest ‖x‖∞ so far
    first_value: Array
    first_gradient: Array
    least_gradient: Array  # since f last fell by more than its rounding error
    peak_curvature: Array
    fruitless: Array  # noisy or rejected steps since the last progress
    noisy: Array  # those of them that rounding errors decided
    runaway: Runaway
    at_floor: Array  # the gradient has been as small as rounding x makes it
    escaping: Array  # the run has left a saddle, and taken no Newton step since
    cornered: Array  # the pokes ran into bounds, so the next probe holds those variables
    spent: Array  # no further step is worth trying
    settled: Array  # and x passes for a stationary point


def new_watch(x: Array, fun: Array) -> Watch:
    size, zero, no = largest(x), jnp.zeros((), x.dtype), jnp.bool_(False)
    none = jnp.int32(0)
    return Watch(size, size, fun, zero, zero, zero, none, none, Runaway(none, none), *[no] * 5)


def typical_size(widest: Array) -> Array:
    """The size to assume for a variable that is near zero: 1, unless all have stayed smaller."""
    return jnp.where(widest > epsilon(widest) ** 2, jnp.minimum(widest, 1), 1)


def extent(watch: Watch, x: Array, scale: Array | float = 1.0) -> Array:
    """The length, in the trust region's units, against which a distance counts as small."""
    return jnp.maximum(largest(x / scale), typical_size(watch.widest) / jnp.max(scale))


def resolution(fun: Array, like: Array) -> Array:
    """The least change in f that is more than rounding or underflow."""
    form = jnp.finfo(fun.dtype)
    return (8 * form.eps * jnp.abs(fun) + form.tiny / form.eps).astype(like.dtype)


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


def is_still_falling(watch: Watch, x: Array, fun: Array, gradient: Array) -> Array:
    """Whether x has gone far, and the slope is still like the average slope of the way there.

    Far down an endless valley, that slope is smaller than the gradient's rounding error.
    """
    fall = (watch.first_value - fun).astype(x.dtype)
    gone_far = watch.widest > 100 * jnp.maximum(watch.start_size, 1)
    return gone_far & (fall > 0) & (jnp.abs(jnp.sum(gradient * x)) > 0.1 * fall)
