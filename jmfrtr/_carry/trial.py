"""What one pass finds at the point that it evaluates."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._carry.progress import typical_size
from jmfrtr._carry.state import Point, State
from jmfrtr._plumbing.vectors import dot, epsilon, largest, norm
from jmfrtr._problem.models import Model
from jmfrtr._problem.problem import Problem


class Trial(NamedTuple):
    point: Point
    model: Model
    grad_norm: Array
    finite: Array
    end_slope: Array  # gᵀs at the end of the step
    by_values: Array  # the decrease in f
    by_gradients: Array  # the same by the trapezoid rule, which is blind to the offset of f
    noise: Array  # a bound on the rounding error in `by_values`


class Verdict(NamedTuple):
    accepted: Array
    adopted: Array  # the trial's model is now that of the current point
    end_curvature: Array  # sᵀBs at the end of an accepted step
    noisy: Array  # the slopes and curvatures at the two ends do not fit a smooth f


def evaluate(problem: Problem, state: State) -> Trial:
    old = state.point
    x = problem.feasible(old.x + state.step.vector)
    model = problem.fast_model(typical_size(state.progress.widest), x)
    grad_norm = norm(problem.projected(x, model.gradient))
    end_slope = dot(problem.finite(model.gradient), state.step.vector)
    by_gradients = -0.5 * (state.step.slope + end_slope)
    if problem.box is not None:  # the box may have cut a step of the probe short
        slopes = problem.finite(old.jac) + problem.finite(model.gradient)
        by_gradients = jnp.where(state.is_probing, -0.5 * dot(slopes, x - old.x), by_gradients)
    in_f = (8 * epsilon(old.fun) * jnp.abs(old.fun)).astype(x.dtype)
    in_x = jnp.sum(jnp.abs(problem.projected(old.x, old.jac) * old.x) * problem.layout.precision())
    return Trial(
        point=Point(x, model.value, model.gradient, model.aux),
        model=model,
        grad_norm=grad_norm,
        finite=jnp.isfinite(model.value) & jnp.isfinite(grad_norm) & jnp.isfinite(largest(x)),
        end_slope=end_slope,
        by_values=(old.fun - model.value).astype(x.dtype),
        by_gradients=by_gradients,
        noise=in_f + in_x,
    )
