"""Tell a minimizer from a point where f has only faded, as e⁻ᵗ does, and still slopes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._constrained.interior.model import Model
from jmfrtr._constrained.interior.problem import Problem
from jmfrtr._constrained.interior.state import InteriorState
from jmfrtr._core.state import last_that_holds
from jmfrtr._plumbing.vectors import dot, nonzero
from jmfrtr._result import Status

TAIL = 1e-3  # Newton's step along e⁻ᵗ is 1/t of t, and t is under 1000 before it underflows
LEAST_DEPTH = 4.0  # of t; an f that ignores the scale of x shows 1
SHRINKAGE = 0.95  # of Newton's step, which is 1 - 1/p near the minimizer of tᵖ, and 1 on a tail
LEAST_CHANGE = 0.1  # of a constraint, in its unit, as the runaway variables double


class Tail(NamedTuple):
    status: Array  # if the run ends here, having passed every other test
    is_in_doubt: Array  # so that another step should be taken
    closes_in: Array  # its steps shrink, as they do near the minimizer of tᵖ


def tail(problem: Problem, state: InteriorState, model: Model, step: Array) -> Tail:
    """`step` is Newton's, in the units of x."""
    (box, rows), x, units = problem.limits.split(model.n), model.at.x, model.units[: model.n]
    is_open = jnp.where(x > 0, box.upper == jnp.inf, box.lower == -jnp.inf)
    is_open &= problem.gtol is None  # which any tail passes
    least = max(TAIL, 2 * problem.eps ** (1 / 3))  # a step that counts as still is no tail
    runs_away = _alone(state, model, is_open, least) | _together(problem, model, is_open, least)
    downhill = jnp.where(runs_away, -model.pull[: model.n], 0)
    last, coming = dot(downhill, state.finish.step / units), dot(downhill, step)
    closes_in = (coming > 0) & (coming < SHRINKAGE * last)

    change = model.jacobian.times(jnp.where(runs_away, x / units, 0))
    ahead = jnp.where(change > 0, rows.upper, rows.lower)
    is_blocked = jnp.any(jnp.isfinite(ahead) & (jnp.abs(change) > LEAST_CHANGE))
    failure = last_that_holds(Status.UNBOUNDED, (is_blocked, Status.STALLED))
    status = last_that_holds(Status.CONVERGED, (jnp.any(runs_away), failure))
    return Tail(status, closes_in | (jnp.any(runs_away) & (last <= 0)), closes_in)


def _alone(state: InteriorState, model: Model, is_open: Array, least: float) -> Array:
    """The variables whose own Newton step leads outwards by over the `least` share of them."""
    x, pull = model.at.x, model.pull[: model.n]
    runs_away = is_open & (2 * jnp.abs(x) >= state.widest) & (jnp.sign(x) * pull < 0)
    return runs_away & (jnp.minimum(jnp.abs(pull), jnp.abs(model.gradient)) > least * model.weights)


def _together(problem: Problem, model: Model, is_open: Array, least: float) -> Array:
    """The variables of a tail in t = aᵀx, whose terms may cancel so that no single one shows it.

    There Hx = -t·g in every row. A few rows can show such a ratio by chance, so most must.
    """
    pull = model.pull[: model.n]
    slopes = is_open & (jnp.abs(pull) > 4 * problem.eps * model.terms)
    depth = -model.stretch / nonzero(pull)
    fades = slopes & (depth > LEAST_DEPTH) & (least * depth < 1)
    count, of_all = (jnp.sum(each, dtype=jnp.int32) for each in (fades, slopes))
    return fades & (count > 1) & (2 * count > of_all)
