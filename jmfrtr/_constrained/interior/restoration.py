"""Leave a path that is stuck to minimize the violation, and come back or report why not."""

import jax.numpy as jnp
from jax import Array

from jmfrtr._constrained.interior.barrier import Barrier
from jmfrtr._constrained.interior.beginning import begin_at
from jmfrtr._constrained.interior.model import Model, candidate, violation
from jmfrtr._constrained.interior.problem import Problem
from jmfrtr._constrained.interior.state import InteriorState, Path
from jmfrtr._core.state import last_that_holds
from jmfrtr._plumbing.vectors import largest, nonzero, select
from jmfrtr._result import Status

# These were chosen on the problems of benchmarks/constrained.py.
MAX_SHORT_STEPS = 6
MAX_STEPS = 50  # for one μ; at a kink the filter would accept steps for ever
MOST_PULL = 1e7  # of a constraint, relative to f's; beyond, there are no multipliers to be found
FAR = 100.0  # the growth of f's height at which a feasible point must be known
MAX_SETBACKS = 4


def has_lost_multipliers(state: InteriorState, model: Model) -> Array:
    return largest(model.pull[model.n :]) > MOST_PULL * (largest(model.gradient) + state.height)


def turn(
    problem: Problem, state: InteriorState, barrier: Barrier, is_spent: Array, is_convex: Array
) -> InteriorState:
    """A path that is stuck turns to a restoration, and one that has restored turns back to f."""
    path, model, n, eps = state.path, barrier.model, barrier.model.n, problem.eps
    violations = problem.limits.split(n)[1].violations(model.at.values)
    theta, excess = largest(violations / path.row_units), violation(problem, model)
    # Far downhill, rounding would hide that the constraints contradict each other.
    has_run_off = (largest(model.gradient) > FAR * state.height) & (state.best_violation > 0)
    is_stuck = is_spent | (path.steps >= MAX_STEPS) | (path.short_steps >= MAX_SHORT_STEPS)
    is_stuck |= has_run_off | has_lost_multipliers(state, model)
    imbalance = jnp.where(is_convex, _imbalance(problem, path, barrier), jnp.inf)
    ends = is_spent | ((imbalance <= eps**0.5) & (path.mu <= eps**0.5 * path.penalty * theta**2))
    ends |= (imbalance <= eps**0.4) & (path.steps >= MAX_SHORT_STEPS)
    # After two setbacks it goes all the way, so that a failure has a feasible point to show.
    has_restored = (excess == 0) | ((theta <= path.goal) & (state.setbacks < 2))
    fails = path.restores & ends & ~has_restored & (excess > eps**0.5)
    goes_back = fails & (state.best_violation == 0)

    restores = ~path.restores & (excess > 0)
    counted = state._replace(
        setbacks=state.setbacks + (~restores).astype(jnp.int32),
        height=jnp.where(has_run_off, largest(model.gradient), state.height),
    )
    x = jnp.where(goes_back, state.best.at.x, model.at.x)
    turned = begin_at(problem, counted, x, jnp.where(restores, 0, model.units[:n]), restores)
    state = select(jnp.where(path.restores, has_restored | ends, is_stuck), turned, state)
    is_infeasible = fails & ~goes_back & model.is_faithful & (imbalance <= eps**0.4)
    status = last_that_holds(
        state.status,
        ((fails & ~goes_back) | (state.setbacks > MAX_SETBACKS), Status.STALLED),
        (is_infeasible, Status.INFEASIBLE),
    )
    best = select(is_infeasible, candidate(model, path.mu), state.best)
    return state._replace(status=status, best=best)


def _imbalance(problem: Problem, path: Path, barrier: Barrier) -> Array:
    """How far x is from a minimizer of the squared violations: its largest relative slope."""
    model, n, c = barrier.model, barrier.model.n, barrier.model.at.values
    violations = (c - problem.limits.split(n)[1].project(c)) / path.row_units
    y = path.penalty * violations * model.units[n:] / path.row_units
    pull = model.jacobian.transposed_times(y)
    sizes = model.jacobian.map(jnp.abs)
    terms = sizes.transposed_times(jnp.abs(y)) + model.curvatures
    gaps = jnp.where(barrier.has, barrier.gaps, jnp.inf)[:, :n]
    is_held = (jnp.where(pull > 0, *gaps) <= problem.eps**0.5) | barrier.is_fixed[:n]
    # A variable that is in no violated row feels only the barrier.
    is_violated = jnp.abs(violations) > problem.eps**0.4 * largest(violations)
    is_idle = sizes.transposed_times(is_violated.astype(y.dtype)) == 0
    return largest(jnp.where(is_held | is_idle, 0, pull / nonzero(terms)))
