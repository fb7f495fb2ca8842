"""What an evaluation at the end of a step shows, and how much of that is rounding error."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._core.state import Point
from jmfrtr._core.step.gltr import Step
from jmfrtr._method import Method
from jmfrtr._plumbing.vectors import dot, epsilon, norm
from jmfrtr._problem.problem import Problem

RATIO_LIMIT = 1e10  # finite, so that a weight of 0 cancels any ratio
UNEXPLAINED = 4  # a change in f this many times what its slopes allow is taken for noise
SLOPE_ERROR = 0.02  # a smooth f may miss the trapezoid rule by this share of the slope


class Trial(NamedTuple):
    point: Point
    grad_norm: Array  # without the components that a bound holds
    finite: Array
    end_slope: Array  # gᵀs at the end of the step
    by_values: Array  # the decrease in f
    by_gradients: Array  # the same by the trapezoid rule, which is blind to the offset of f
    noise: Array  # a bound on the rounding error in `by_values`


class Verdict(NamedTuple):
    """Step 5's, on a trial."""

    ratio: Array  # ρ (2.9)
    accepted: Array
    new_model: Array  # the point that was evaluated is now the current one
    end_curvature: Array  # sᵀBs at the end of an accepted step, and otherwise infinite
    noisy: Array  # the slopes and curvatures at the two ends do not fit a smooth f


def value_noise(problem: Problem, at: Point) -> Array:
    """How far f moves with the rounding of a short sum, and with that of x."""
    in_f = (8 * epsilon(at.fun) * jnp.abs(at.fun)).astype(at.x.dtype)
    return in_f + jnp.sum(
        jnp.abs(problem.projected(at.x, at.jac) * at.x) * problem.layout.precision()
    )


def compare(problem: Problem, old: Point, new: Point, step: Array, slope: Array) -> Trial:
    """`slope` is gᵀs at the old point."""
    end_slope = dot(problem.finite(new.jac), step)
    grad_norm = norm(problem.projected(new.x, new.jac))
    return Trial(
        point=new,
        grad_norm=grad_norm,
        finite=jnp.isfinite(new.fun) & jnp.isfinite(grad_norm),
        end_slope=end_slope,
        by_values=(old.fun - new.fun).astype(step.dtype),
        by_gradients=-0.5 * (slope + end_slope),
        noise=value_noise(problem, old),
    )


def most_noise(fun: Array, like: Array) -> Array:
    """The terms of f may cancel, but a change in the first half of its digits is real."""
    return (epsilon(fun) ** 0.5 * jnp.abs(fun)).astype(like.dtype)


def with_measured_noise(method: Method, trial: Trial, slope: Array) -> Trial:
    """Over a short step, what the slopes do not explain of the change in f is its rounding error.

    The error of a wrong gradient shrinks with the step, and so stays like the change itself.
    """
    mismatch = jnp.abs(trial.by_values - trial.by_gradients)
    is_noise = mismatch > UNEXPLAINED * 0.5 * (jnp.abs(slope) + jnp.abs(trial.end_slope))
    is_noise &= method.rounding_guard & (mismatch <= most_noise(trial.point.fun, mismatch))
    return trial._replace(noise=jnp.where(is_noise, trial.noise + mismatch, trial.noise))


def decrease_of(method: Method, trial: Trial) -> Array:
    """With `rounding_guard`, the gradients measure a decrease that rounding hides in f."""
    hidden = (jnp.abs(trial.by_values - trial.by_gradients) <= trial.noise) | (trial.by_values == 0)
    decrease = jnp.where(method.rounding_guard & hidden, trial.by_gradients, trial.by_values)
    return jnp.where(trial.finite, decrease, -jnp.inf)


def ratio_of(actual: Array, predicted: Array) -> Array:
    """actual / predicted, finite for every input. NaN is the worst ratio, and 0/0 is 0."""
    quotient = jnp.where((actual == 0) & (predicted == 0), 0, actual / predicted)
    return jnp.fmin(jnp.fmax(quotient, -RATIO_LIMIT), RATIO_LIMIT)


def is_noisy(step: Step, end_slope: Array, end_curvature: Array) -> Array:
    """Whether the slope along the step changed by more than its curvature can explain.

    For a smooth f the change lies between the curvatures at the two ends.
    """
    mismatch = jnp.abs(end_slope - step.slope - 0.5 * (step.curvature + end_curvature))
    spread = jnp.abs(end_curvature - step.curvature)
    return ~(mismatch <= jnp.maximum(spread, SLOPE_ERROR * jnp.abs(step.slope)))
