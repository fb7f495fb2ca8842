"""`rounding_guard`, and the radius once the gradient is down to its rounding error."""

import jax.numpy as jnp
from jax import Array

from jmfrtr._carry.state import Region, State
from jmfrtr._carry.trial import Trial, Verdict
from jmfrtr._method import Method
from jmfrtr._plumbing.vectors import epsilon, largest, nonzero, select
from jmfrtr._problem.problem import Problem

FLOOR = 64  # in units of ε: the backward error that rounding x and a short sum leave


def see_through_rounding(method: Method, trial: Trial) -> tuple[Array, Array]:
    """The decrease, by the gradients if rounding hides it; and how far f may round above f_sup."""
    hidden = (jnp.abs(trial.by_values - trial.by_gradients) <= trial.noise) | (trial.by_values == 0)
    decrease = jnp.where(method.rounding_guard & hidden, trial.by_gradients, trial.by_values)
    return decrease, jnp.where(method.rounding_guard, trial.noise, 0)


def distrust_luck(method: Method, state: State, verdict: Verdict, rating: Array) -> Array:
    """At the rounding floor a good ratio may be luck, and earns no longer step."""
    lucky = verdict.noisy & state.progress.at_floor
    return jnp.where(lucky, jnp.minimum(rating, method.eta1), rating)


def shorten_at_floor(problem: Problem, state: State, backward_error: Array, where: Array) -> State:
    """Cut the radius once, or noise in the gradient would drive x far along any flat direction."""
    if problem.gtol is not None:
        return state
    arrives = where & (backward_error <= FLOOR * epsilon(backward_error)) & ~state.progress.at_floor
    coarsest = jnp.max(jnp.asarray(problem.layout.precision(), backward_error.dtype))
    short = coarsest**0.5 * state.extent
    if state.units is None:  # into the norm of a preconditioner
        short *= nonzero(state.step.norm) / nonzero(largest(state.step.vector))
    region = Region(jnp.minimum(state.region.radius, short), jnp.ones_like(short))
    return state._replace(
        region=select(arrives, region, state.region),
        progress=state.progress._replace(at_floor=state.progress.at_floor | arrives),
    )
